"""Squared distances to a table of neighbours, along rows that fill vectors."""

import numpy as np
import torch
from torch import Tensor

from ...._jit.compile import Array, array, kernel
from ...._jit.simd import at, lane_sum, lanes, load_some, muladd, put, splat
from ...._jit.threads import run, spans

_LANES = lanes(16)
_MIN_WORK = 2**19  # The fewest coordinates that are worth handing to a thread.


@kernel
def _measure_table(start: int, stop: int, x: Array, y: Array, index: Array, out: Array) -> None:
    k = index.shape[1]
    dims = x.shape[1]
    for query in range(start, stop):
        for entry in range(query * k, query * k + k):
            total = splat(0.0, x, _LANES)
            for axis in range(0, dims, len(_LANES)):
                found = load_some(x, at(index, entry) * dims + axis, dims - axis, _LANES)
                offset = found - load_some(y, query * dims + axis, dims - axis, _LANES)
                total = muladd(offset, offset, total)
            put(out, entry, lane_sum(total))


def neighbor_distances(x: Tensor, y: Tensor, index: Tensor) -> Tensor:
    points = array(x)
    out = np.empty(index.shape, points.dtype)
    work_per_query = max(index.shape[1] * x.shape[1], 1)
    pieces = spans(len(y), _MIN_WORK // work_per_query)
    run(_measure_table, pieces, points, array(y), array(index), out)
    return torch.from_numpy(out)
