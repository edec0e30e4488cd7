"""A reconstruction problem, prepared once for any number of solves."""

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import Boundary, Problem
from .._core.ops import detached
from ..graph.graph import Graph, csr_of
from .boundary import anchor
from .solve import solve, solve_adjoint

_TOLERANCE, _DOUBLE_TOLERANCE = 1e-4, 1e-10
_MAX_ITER = 10_000


class HarmonicExtension:
    """The map H from samples to all points, prepared once for any number of solves."""

    def __init__(
        self,
        index: Tensor,
        graph: Graph,
        dtype: torch.dtype,
        order: int,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        checks.check_choice(order, "order", (1, 2))
        max_iter = checks.checked_optional_count(max_iter, "max_iter", 0)
        if tol is None:
            tol = _DOUBLE_TOLERANCE if dtype == torch.float64 else _TOLERANCE
        checks.check_number(tol, "tol", zero=True)
        if tol == 0 and max_iter is None:
            raise ValueError("max_iter must be given with tol=0")
        self.order, self.tol = int(order), float(tol)
        self.max_iter = _MAX_ITER if max_iter is None else max_iter
        csr, weight = csr_of(graph)
        self.dtype = torch.promote_types(dtype, weight.dtype)
        self.weight = weight.to(self.dtype)
        hops = self.max_iter + 1 if tol == 0 else None
        *boundary, degree = anchor(
            index, list(csr), self.weight.detach(), detached(graph.pos), hops
        )
        self.system = Problem(csr, Boundary(*boundary), degree, index).pack()

    def matvec(self, values: Tensor, tol: float | None = None) -> Tensor:
        tol = self.tol if tol is None else tol
        return solve(values, self.weight, self.system, self.order, tol, self.max_iter)

    def rmatvec(self, x: Tensor, tol: float, steps: int) -> Tensor:
        """As near as ``steps`` iterations come."""
        return solve_adjoint(x, self.weight, self.system, self.order, tol, -steps)[0]


def as_columns(values: Tensor, dtype: torch.dtype) -> Tensor:
    return (values[:, None] if values.ndim == 1 else values).to(dtype)


def shaped_like(columns: Tensor, values: Tensor) -> Tensor:
    return (columns[:, 0] if values.ndim == 1 else columns).to(values.dtype)
