"""The points where one more sample would remove the most error."""

import numpy as np
import torch
from torch import Tensor

from ..._core.constants import MIN_DIVISOR, PEAK_BONUS, PULL
from ..._core.layout import CSR
from ..._jit.compile import Array, array, kernel, unsigned
from ..._jit.simd import at
from ..._jit.threads import run, spans
from .low_pass import tie_keys


@kernel
def _gains(
    start: int, stop: int, rowptr: Array, col: Array, weight: Array, degree: Array, picked: Array,
    error: Array, out: Array,
) -> None:  # fmt: skip
    for i in range(start, stop):
        own = 0.0
        for c in range(error.shape[1]):
            own += error[i, c] ** 2
        total = own
        for edge in range(rowptr[i], rowptr[i] if picked[i] else rowptr[i + 1]):
            j, shared = at(col, edge), 0.0
            for c in range(error.shape[1]):
                shared += error[i, c] * error[j, c]
            pull = min(PULL * at(weight, edge) / max(degree[j], MIN_DIVISOR), 1.0) * (1 - picked[j])
            total += pull * (2 * shared - pull * own)
        out[i] = max(total, 0.0)


@kernel
def _rank(
    start: int, stop: int, rowptr: Array, col: Array, picked: Array, keys: Array, out: Array
) -> None:
    for i in range(start, stop):
        leads = True
        for edge in range(rowptr[i], rowptr[i + 1]):
            leads &= at(keys, at(col, edge)) <= keys[i]
        out[i] = -1 if picked[i] else keys[i] + PEAK_BONUS * leads


def error_gain(csr: CSR, weight: Tensor, degree: Tensor, picked: Tensor, error: Tensor) -> Tensor:
    mask = array(picked)
    graph = (array(csr.rowptr), unsigned(csr.col))
    pieces = spans(len(mask))
    gain = np.empty(len(mask), np.float32)
    run(_gains, pieces, *graph, array(weight), array(degree), mask, array(error), gain)
    keys = gain.view(np.int32).astype(np.int64) << 31 | tie_keys(csr, None, 0, 0) >> 32
    keys[mask] = -1
    ranks = np.empty_like(keys)
    run(_rank, pieces, *graph, mask, keys, ranks)
    return torch.from_numpy(ranks)


def segment_topk(ptr: Tensor, ranks: Tensor, counts: Tensor) -> Tensor:
    keys = array(ranks)
    mask = np.zeros(len(ranks), bool)
    bounds = ptr.tolist()
    for start, stop, count in zip(bounds, bounds[1:], counts.tolist(), strict=False):
        if count:
            mask[start + np.argpartition(keys[start:stop], -count)[-count:]] = True
    return torch.from_numpy(mask)
