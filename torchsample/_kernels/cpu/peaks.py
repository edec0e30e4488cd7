"""The points where one more sample would remove the most error."""

import numpy as np
import torch
from torch import Tensor

from ..layout import PEAK_BONUS, PULL, Topology
from .jit import Array, array, kernel, unsigned
from .pool import run, spans
from .simd import at
from .walk import tie_tags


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
            pull = min(PULL * at(weight, edge) / max(degree[j], 1e-300), 1.0) * (1 - picked[j])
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


def priorities(
    topology: Topology, weight: Tensor, degree: Tensor, picked: Tensor, error: Tensor
) -> Tensor:
    """A distinct int64 for each free slot, by its gain with local maxima favoured; else -1.

    ``error`` [N, C] is by slot. Correcting a point is taken to move each free
    neighbour by ``PULL`` times the edge's share of that neighbour's degree.
    """
    mask, graph = array(picked), (array(topology.rowptr), unsigned(topology.col))
    pieces, gain = spans(len(mask)), np.empty(len(mask), np.float32)
    run(_gains, pieces, *graph, array(weight), array(degree), mask, array(error), gain)
    keys = gain.view(np.int32).astype(np.int64) << 31 | tie_tags(topology, None, 0, 0) >> 32
    keys[mask] = -1
    ranks = np.empty_like(keys)
    run(_rank, pieces, *graph, mask, keys, ranks)
    return torch.from_numpy(ranks)


def leaders(ptr: Tensor, ranks: Tensor, counts: Tensor) -> Tensor:
    """A mask of the ``counts`` highest ranks in each cloud."""
    keys, mask, bounds = array(ranks), np.zeros(len(ranks), bool), ptr.tolist()
    for start, stop, count in zip(bounds, bounds[1:], counts.tolist(), strict=False):
        if count:
            mask[start + np.argpartition(keys[start:stop], -count)[-count:]] = True
    return torch.from_numpy(mask)
