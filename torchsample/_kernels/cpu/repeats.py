"""Points that share a position."""

import numpy as np
import torch
from torch import Tensor

from ..._jit.compile import Array, array, coordinates, int64, kernel
from ..._jit.simd import at, put
from ..._jit.threads import run, spans

_MIXER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def _hash(start: int, stop: int, points: Array, batch: Array, keys: Array) -> None:
    dims = points.shape[1]
    for i in range(start, stop):
        key = np.uint64(batch[i] if len(batch) else 0)
        for d in range(dims):  # Adding turns -0 into 0.
            key = (key ^ (np.float64(at(points, i * dims + d) + 0.0)).view(np.uint64)) * _MIXER
            key ^= key >> np.uint64(32)
        put(keys, i, int64(key * _MIXER >> np.uint64(32)))


@kernel
def _mark(points: Array, batch: Array, keys: Array, table: Array, out: Array) -> None:
    """Mark the repeats in ``out``. ``table`` is an open hash table of 2**n places."""
    dims, mask = points.shape[1], len(table) - 1
    for i in range(len(points)):
        place, same = at(keys, i) & mask, False
        while at(table, place) >= 0:
            other = at(table, place)
            same = len(batch) == 0 or batch[other] == batch[i]
            for d in range(dims):
                same &= at(points, i * dims + d) == at(points, other * dims + d)
            if same:
                break
            place = place + 1 & mask
        put(table, place, i)
        out[i] = same


def repeats(pos: Tensor, batch: Tensor | None) -> Tensor:
    out = np.empty(len(pos), bool)
    table = np.full(2 ** (3 * len(pos)).bit_length(), -1, np.int32)
    points = coordinates(pos).astype(np.float64, copy=False)
    ids = np.empty(0, np.int64) if batch is None else array(batch)
    keys = np.empty(len(pos), np.int64)
    run(_hash, spans(len(pos)), points, ids, keys)
    _mark(points, ids, keys, table, out)
    return torch.from_numpy(out)
