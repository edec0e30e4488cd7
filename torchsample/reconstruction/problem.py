"""A reconstruction problem, prepared once for any number of solves."""

import math

import torch
from torch import Tensor

from .._core import checks
from .._core.functional import needs_derivative
from .._core.layout import Boundary, Problem
from .._core.ops import detached, widest_float
from ..graph.graph import Graph, csr_of
from .boundary import anchor
from .derivatives import Options, matvec, rmatvec

_TOLERANCE, _DOUBLE_TOLERANCE = 1e-4, 1e-10
_MAX_ITER = 10_000


def checked_stopping(
    dtype: torch.dtype, tol: float | None, max_iter: int | None
) -> tuple[float, int]:
    max_iter = checks.checked_optional_count(max_iter, "max_iter", 0)
    if tol is None:
        tol = _DOUBLE_TOLERANCE if dtype == torch.float64 else _TOLERANCE
    checks.check_number(tol, "tol", zero=True)
    if tol == 0 and max_iter is None:
        raise ValueError("max_iter must be given with tol=0")
    return float(tol), _MAX_ITER if max_iter is None else max_iter


def checked_confidence(
    confidence: float | Tensor | None, index: Tensor, dtype: torch.dtype
) -> Tensor | None:
    """One number for each sample."""
    if confidence is None:
        return None
    if not isinstance(confidence, Tensor):
        if confidence != math.inf:
            checks.check_number(confidence, "confidence")
        return index.new_ones(index.shape, dtype=widest_float(index)).mul(confidence).to(dtype)
    if confidence.is_complex():
        raise TypeError(f"confidence must hold real numbers, got {confidence.dtype}")
    if confidence.ndim > 1:
        raise ValueError(
            f"confidence must be a number or have shape (S,), got {tuple(confidence.shape)}"
        )
    if confidence.ndim == 1:
        checks.check_rows(confidence, "confidence", index.shape[0], index.device)
    return confidence.to(index.device, dtype).expand(index.shape)


class HarmonicExtension:
    """The map H from samples to all points, at either order."""

    def __init__(
        self,
        index: Tensor,
        graph: Graph,
        dtype: torch.dtype,
        tol: float | None = None,
        max_iter: int | None = None,
        confidence: float | Tensor | None = None,
    ) -> None:
        self.tol, self.max_iter = checked_stopping(dtype, tol, max_iter)
        csr, weight = csr_of(graph)
        self.dtype = torch.promote_types(dtype, weight.dtype)
        self.weight = weight.to(self.dtype)
        self.confidence = checked_confidence(confidence, index, self.dtype)
        hops = self.max_iter + 1 if self.tol == 0 else None
        constants = self.weight.detach(), detached(graph.pos), hops, detached(self.confidence)
        *boundary, degree = anchor(index, list(csr), *constants)
        self.system = Problem(csr, Boundary(*boundary), degree, index).pack()

    def matvec(self, values: Tensor, order: int, tol: float | None = None) -> Tensor:
        options = Options(order, self.tol if tol is None else tol, self.max_iter)
        return matvec(values, self.weight, self.confidence, self.system, options)

    def rmatvec(self, x: Tensor, order: int, tol: float) -> Tensor:
        problem = self.weight, self.confidence, self.system, Options(order, tol, self.max_iter)
        return rmatvec(x, *problem, needs_derivative(self.weight, self.confidence))[0]


def as_columns(values: Tensor, dtype: torch.dtype) -> Tensor:
    return (values[:, None] if values.ndim == 1 else values).to(dtype)


def shaped_like(columns: Tensor, values: Tensor) -> Tensor:
    return (columns[:, 0] if values.ndim == 1 else columns).to(values.dtype)
