"""A reconstruction problem, prepared once for any number of solves."""

import math

import torch
from torch import Tensor

from .._core import checks
from .._core.functional import needs_derivative
from .._core.layout import Boundary, Problem
from .._core.ops import detached, widest_float
from .._kernels.tolerances import DEFAULT_MAX_ITER, DEFAULT_TOL, DEFAULT_TOL_FLOAT64
from ..graph.graph import Graph, csr_of, pos_of
from .boundary import anchor
from .derivatives import Extension, Options, matvec, rmatvec


def checked_stopping(
    dtype: torch.dtype, tol: float | None, max_iter: int | None
) -> tuple[float, int]:
    """Check ``tol`` and ``max_iter``, and fill in their defaults for values of ``dtype``."""
    max_iter = checks.checked_optional_count(max_iter, "max_iter", 0)
    if tol is None:
        tol = DEFAULT_TOL_FLOAT64 if dtype == torch.float64 else DEFAULT_TOL
    checks.check_number(tol, "tol", zero=True)
    if tol == 0 and max_iter is None:
        raise ValueError("max_iter must be given with tol=0")
    return float(tol), DEFAULT_MAX_ITER if max_iter is None else max_iter


def checked_confidence(
    confidence: float | Tensor | None, index: Tensor, dtype: torch.dtype
) -> Tensor | None:
    """Check the type and the shape of ``confidence``, and return one number for each sample."""
    if confidence is None:
        return None
    if not isinstance(confidence, Tensor):
        if confidence != math.inf:
            checks.check_number(confidence, "confidence")
        ones = index.new_ones(index.shape, dtype=widest_float(index))
        return (ones * float(confidence)).to(dtype)  # What overflows becomes infinite.
    if confidence.is_complex():
        raise TypeError(f"confidence must hold real numbers, got {confidence.dtype}")
    if confidence.ndim > 1:
        raise ValueError(
            f"confidence must be a number or have shape (S,), got {tuple(confidence.shape)}"
        )
    if confidence.ndim == 1:
        checks.check_rows(confidence, "confidence", index.shape[0], index.device)
    return confidence.to(index.device, dtype).expand(index.shape)


def working_dtype(dtype: torch.dtype, weight: Tensor) -> torch.dtype:
    """Return the type in which values of ``dtype`` are solved: float32 or float64."""
    return torch.promote_types(torch.promote_types(dtype, weight.dtype), torch.float32)


class HarmonicExtension:
    """The map H from samples to all points, at either order. Its solves share their set-up."""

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
        self.strict = tol is None and max_iter is None
        csr, weight = csr_of(graph)
        self.dtype = working_dtype(dtype, weight)
        self.weight = weight.to(self.dtype)
        self.confidence = checked_confidence(confidence, index, self.dtype)
        hops = self.max_iter + 1 if self.tol == 0 else None
        *boundary, degree = anchor(
            index,
            list(csr),
            self.weight.detach(),
            detached(pos_of(graph)),
            hops,
            detached(self.confidence),
        )
        self.system = Problem(csr, Boundary(*boundary), degree, index).pack()

    def _at(self, order: int, tol: float | None) -> Extension:
        options = Options(order, self.tol if tol is None else tol, self.max_iter, self.strict)
        return Extension(self.weight, self.confidence, self.system, options)

    def matvec(self, values: Tensor, order: int, tol: float | None = None) -> Tensor:
        """Return H times ``values`` [S, C]."""
        return matvec(values, self._at(order, tol))

    def rmatvec(self, x: Tensor, order: int, tol: float) -> Tensor:
        """Return the adjoint of H times ``x`` [N, C]."""
        multipliers = needs_derivative(self.weight, self.confidence)
        return rmatvec(x, self._at(order, tol), multipliers)[0]


def as_columns(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Return values of one or two dimensions as a matrix of ``dtype``."""
    return (values[:, None] if values.ndim == 1 else values).to(dtype)


def shaped_like(columns: Tensor, values: Tensor) -> Tensor:
    """Undo :func:`as_columns`: give a result the dimensions and the type of ``values``."""
    return (columns[:, 0] if values.ndim == 1 else columns).to(values.dtype)
