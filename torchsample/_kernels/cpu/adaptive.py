"""The points where one more sample would remove the most error."""

import numpy as np
import torch
from torch import Tensor

from ..._core.constants import MIN_DIVISOR, PEAK_BONUS, PULL
from ..._core.layout import CSR
from ..._jit.compile import Array, array, kernel, unsigned
from ..._jit.simd import at
from ..._jit.threads import run, spans
from .ties import tie_keys


@kernel
def _estimate_gains(
    start: int, stop: int, rowptr: Array, col: Array, weight: Array, degree: Array, picked: Array,
    error: Array, out: Array,
) -> None:  # fmt: skip
    """Write the squared error that a sample at each row would remove, there and next to it."""
    for i in range(start, stop):
        own = 0.0
        for c in range(error.shape[1]):
            own += error[i, c] ** 2
        total = own
        if picked[i]:
            out[i] = own
            continue
        for edge in range(rowptr[i], rowptr[i + 1]):
            j = at(col, edge)
            shared = 0.0
            for c in range(error.shape[1]):
                shared += error[i, c] * error[j, c]
            pull = min(PULL * at(weight, edge) / max(degree[j], MIN_DIVISOR), 1.0)
            pull = 0.0 if picked[j] else pull
            total += pull * (2 * shared - pull * own)
        out[i] = max(total, 0.0)


@kernel
def _rank(
    start: int, stop: int, rowptr: Array, col: Array, picked: Array, keys: Array, out: Array
) -> None:
    """Write the keys, with a bonus for a row that leads its neighbours, and -1 for a sample."""
    for i in range(start, stop):
        leads = True
        for edge in range(rowptr[i], rowptr[i + 1]):
            leads &= at(keys, at(col, edge)) <= keys[i]
        bonus = PEAK_BONUS if leads else 0
        out[i] = -1 if picked[i] else keys[i] + bonus


def error_gain(csr: CSR, weight: Tensor, degree: Tensor, picked: Tensor, error: Tensor) -> Tensor:
    mask = array(picked)
    rowptr = array(csr.rowptr)
    col = unsigned(csr.col)
    pieces = spans(len(mask))
    gain = np.empty(len(mask), np.float32)
    run(
        _estimate_gains, pieces, rowptr, col, array(weight), array(degree), mask, array(error), gain
    )
    # Non-negative floats keep their order as integers, and a hash below them breaks ties.
    hashes = tie_keys(csr, None, 0, 0) >> 32
    keys = (gain.view(np.int32).astype(np.int64) << 31) | hashes
    keys[mask] = -1
    ranks = np.empty_like(keys)
    run(_rank, pieces, rowptr, col, mask, keys, ranks)
    return torch.from_numpy(ranks)


def segment_topk(ptr: Tensor, ranks: Tensor, counts: Tensor) -> Tensor:
    keys = array(ranks)
    mask = np.zeros(len(ranks), bool)
    bounds = ptr.tolist()
    for start, stop, count in zip(bounds, bounds[1:], counts.tolist(), strict=False):
        if count:
            highest = np.argpartition(keys[start:stop], -count)[-count:]
            mask[start + highest] = True
    return torch.from_numpy(mask)
