"""Fit the values of the samples so that they rebuild the whole signal best."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._core import checks
from .._core.constants import MIN_DIVISOR
from .._core.ops import widest_float
from .._core.segment import RowSums, invert_perm
from .._core.torch_private import in_one_piece
from ..graph.graph import Graph, csr_of
from .automatic import ORDERS, AutomaticBlend, choose_blend_weights
from .boundary import checked_index
from .problem import HarmonicExtension, as_columns, shaped_like

_STEPS = 5
_SLACK = 10  # Inner solves give directions only, so their tolerance is this much looser.
_MIN_DIVISOR = 1e-100
_ROUNDING = 1e-6  # An error that grows by less than this share has not grown.

Map = Callable[[Tensor], Tensor]


def _divide(a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a / b, or 0 where b is next to 0, with a finite gradient."""
    usable = b > _MIN_DIVISOR
    return (a / b.where(usable, 1.0)).where(usable, 0.0).to(dtype)


class Fit:
    """Least squares against ``target`` [N, C], for each channel of each cloud on its own."""

    def __init__(self, target: Tensor, index: Tensor, graph: Graph) -> None:
        self.target = target
        # The solve has checked the values of `index`, but a compiler may change the order.
        self.index = index.clamp(0, graph.num_nodes - 1)
        self._wide = widest_float(target)
        csr = csr_of(graph).csr
        self._perm = csr.perm
        self._row_of_point = invert_perm(csr.perm)
        self._sum_rows = RowSums(csr.ptr, graph.num_nodes)

    def _sum_points(self, terms: Tensor) -> Tensor:
        """Return for each point the sum of ``terms`` [N, C] over its cloud."""
        return self._sum_rows(terms[self._perm])[self._row_of_point]

    def _sum_samples(self, terms: Tensor) -> Tensor:
        """Return for each sample the sum of ``terms`` [S, C] over its cloud."""
        zeros = torch.zeros_like(self.target, dtype=self._wide)
        return self._sum_points(zeros.index_put((self.index,), terms))[self.index]

    def error(self, rebuilt: Tensor) -> Tensor:
        """Return for each sample the squared error of its cloud."""
        squares = (self.target - rebuilt).to(self._wide).square()
        return self._sum_points(squares)[self.index]

    def improve(
        self, values: Tensor, rebuilt: Tensor, matvec: Map, rmatvec: Map, alike: bool = True
    ) -> Tensor:
        """Take a few steps of conjugate gradients from ``values``, which give ``rebuilt``.

        Where the maps treat the channels ``alike``, one preconditioner serves them all.
        """
        channels = 1 if alike else None
        dtype = values.dtype
        residual = self.target - rebuilt
        # The preconditioner: a sample that serves many points needs a smaller step.
        served = rmatvec(torch.ones_like(residual[:, :channels])).clamp(min=1)
        direction = torch.zeros_like(values)
        previous_rho = torch.zeros_like(values, dtype=self._wide)
        for _ in range(_STEPS):
            gradient = rmatvec(residual)
            rho = self._sum_samples(gradient.to(self._wide).square() / served)
            direction = gradient / served + _divide(rho, previous_rho, dtype) * direction
            previous_rho = rho
            change = matvec(direction)
            along = self._sum_points(residual.to(self._wide) * change)
            size = self._sum_points(change.to(self._wide).square())
            length = _divide(along, size, dtype)
            values = values + length[self.index] * direction
            residual = residual - length * change
        return values


def _fit_automatic(x: Tensor, index: Tensor, graph: Graph) -> Tensor:
    """Fit for ``order="auto"``, twice, since the fitted values will choose the blend."""
    blend = AutomaticBlend(index, graph, x.dtype)
    fit = Fit(as_columns(x, blend.dtype), index, graph)
    tol = _SLACK * blend.tol
    values = start = fit.target[fit.index]
    weights = first_weights = choose_blend_weights(start, index, graph)
    for _ in range(2):
        matvec = partial(blend.matvec, blend_weights=weights, tol=tol)
        rmatvec = partial(blend.rmatvec, blend_weights=weights, tol=tol)
        values = fit.improve(values, blend.matvec(values, weights), matvec, rmatvec, alike=False)
        values = values.to(x.dtype).to(blend.dtype)  # As the caller will store them.
        weights = choose_blend_weights(values, index, graph)
    with torch.no_grad():
        after = fit.error(blend.matvec(values, weights))
        before = fit.error(blend.matvec(start, first_weights))
    return values.where(after <= before * (1 + _ROUNDING), start)


def _fit_order(x: Tensor, index: Tensor, graph: Graph, order: int) -> Tensor:
    extension = HarmonicExtension(index, graph, x.dtype)
    fit = Fit(as_columns(x, extension.dtype), index, graph)
    tol = _SLACK * extension.tol
    start = fit.target[fit.index]
    rebuilt = extension.matvec(start, order)
    matvec = partial(extension.matvec, order=order, tol=tol)
    rmatvec = partial(extension.rmatvec, order=order, tol=tol)
    values = fit.improve(start, rebuilt, matvec, rmatvec)
    with torch.no_grad():
        stored = values.to(x.dtype).to(extension.dtype)
        better = fit.error(extension.matvec(stored, order)) < fit.error(rebuilt)
    return values.where(better, start)


def _choose_units(x: Tensor, graph: Graph) -> Tensor:
    """Return for each entry of ``x`` a power of 2 that follows its channel in its cloud."""
    csr = csr_of(graph).csr
    sizes = x.abs().nan_to_num(0.0, 0.0)[csr.perm] * 2.0**-31  # No sum then overflows.
    totals = RowSums(csr.ptr, graph.num_nodes)(sizes).clamp(MIN_DIVISOR, 1 / MIN_DIVISOR)
    return totals.log2().round().exp2()[invert_perm(csr.perm)]


@in_one_piece
def fit_values(x: Tensor, index: Tensor, graph: Graph, *, order: int | str = 1) -> Tensor:
    r"""Find the values to store in place of ``x[index]``, so that ``x`` is rebuilt better.

    With :math:`H` the map of :func:`reconstruct`, a few steps of least-squares conjugate
    gradients approach :math:`\arg\min_v \|Hv - x\|^2`. In no channel of any cloud is
    the result worse than ``x[index]``. It may leave the range of ``x``.

    Args:
        x: The true values, shape ``(N,)`` or ``(N, C)``.
        index: The samples, shape ``(S,)``.
        graph: The graph that will rebuild them.
        order: The order that will rebuild them: 1, 2 or ``"auto"``.

    Returns:
        Shape ``(S,)`` or ``(S, C)``. Differentiable in ``x`` and in the weights.

    Raises:
        ValueError: As :func:`reconstruct` does.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0], [2.0]]))
        >>> fit_values(torch.tensor([0.0, 9.0, 0.0]), torch.tensor([1]), graph).round(decimals=2)
        tensor([3.])
    """
    index = checked_index(index, graph)
    checks.check_signal(x, "x", graph.num_nodes, graph.device)
    checks.check_choice(order, "order", ORDERS)
    fit = _fit_automatic if order == "auto" else partial(_fit_order, order=int(order))
    if x.dtype != torch.float64:  # Its squares are safe in float64.
        return shaped_like(fit(x, index, graph), x)
    columns = as_columns(x, x.dtype)
    units = _choose_units(columns.detach(), graph)
    values = fit(columns / units, index, graph)
    return shaped_like(values * units[index.clamp(0, graph.num_nodes - 1)], x)
