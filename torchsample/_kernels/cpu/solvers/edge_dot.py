"""Products of differences along the edges, for the gradient of the weights."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._core.layout import CSR
from ...._jit.compile import Array, array, kernel, unsigned
from ...._jit.simd import at, lane_sum, lanes, load_some, muladd, put, splat
from ...._jit.threads import run, spans


@kernel
def _edge_dot(
    start: int,
    stop: int,
    rowptr: Array,
    col: Array,
    perm: Array,
    a: Array,
    b: Array,
    out: Array,
    width: Any,
) -> None:
    channels = a.shape[1]
    for row in range(start, stop):
        i = at(perm, row) * channels
        for edge in range(at(rowptr, row), at(rowptr, row + 1)):
            j = at(perm, at(col, edge)) * channels
            total = splat(0.0, a, width)
            for c in range(0, channels, len(width)):
                left = channels - c
                along_a = load_some(a, i + c, left, width) - load_some(a, j + c, left, width)
                along_b = load_some(b, i + c, left, width) - load_some(b, j + c, left, width)
                total = muladd(along_a, along_b, total)
            put(out, edge, lane_sum(total))


def edge_dot(csr: CSR, a: Tensor, b: Tensor) -> Tensor:
    out = np.empty(len(csr.col), array(a).dtype)
    width = lanes(4 if a.shape[1] <= 4 else 16)
    rowptr = array(csr.rowptr)
    col = unsigned(csr.col)
    pieces = spans(len(a), 2048, 65536)
    run(_edge_dot, pieces, rowptr, col, array(csr.perm), array(a), array(b), out, width)
    return torch.from_numpy(out)
