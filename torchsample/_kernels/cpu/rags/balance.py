"""The balanced weights. Each is the product of a scale at both ends, so only those are iterated."""

import numpy as np
import torch
from torch import Tensor

from ...._core.layout import CSR
from ...._jit.compile import Array, array, kernel, unsigned
from ...._jit.simd import at, put
from ...._jit.threads import run, spans


@kernel
def _rescale(start: int, stop: int, rowptr: Array, col: Array, scale: Array, out: Array) -> None:
    """Divide each scale by the root of its row's degree."""
    for row in range(start, stop):
        total = 0.0
        for edge in range(at(rowptr, row), at(rowptr, row + 1)):
            total += at(scale, at(col, edge))
        put(out, row, np.sqrt(at(scale, row) / total) if total > 0 else 1.0)


@kernel
def _multiply(start: int, stop: int, rowptr: Array, col: Array, scale: Array, out: Array) -> None:
    for row in range(start, stop):
        for edge in range(at(rowptr, row), at(rowptr, row + 1)):
            put(out, edge, at(scale, row) * at(scale, at(col, edge)))


def balanced_weights(csr: CSR, steps: int, dtype: torch.dtype) -> Tensor:
    rowptr = array(csr.rowptr)
    col = unsigned(csr.col)
    pieces = spans(len(csr.perm))
    scale = 1 / np.sqrt(np.diff(rowptr).clip(min=1))
    for _ in range(steps - 1):
        following = np.empty_like(scale)
        run(_rescale, pieces, rowptr, col, scale, following)
        scale = following
    weight = np.empty(len(col), np.float64 if dtype == torch.float64 else np.float32)
    run(_multiply, pieces, rowptr, col, scale, weight)
    return torch.from_numpy(weight)
