"""Values for the samples that rebuild the whole signal best."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._core import checks
from .._core.ops import widest_float
from .._core.segment import RowSums, invert_perm
from ..graph.graph import Graph, csr_of
from .blend import ORDERS, AutomaticBlend, choose_blend_weights
from .boundary import checked_index
from .problem import HarmonicExtension, as_columns, shaped_like

_STEPS = 5
_SLACK = 10  # Inner solves give directions only, so their tolerance is this much looser.

Map = Callable[[Tensor], Tensor]


def _quotient(a: Tensor, b: Tensor, dtype: torch.dtype) -> Tensor:
    usable = b > 1e-100
    return (a / b.where(usable, 1.0) * usable).to(dtype)


class Fit:
    """Least squares against ``target``, for each channel of each cloud on its own."""

    def __init__(self, target: Tensor, index: Tensor, graph: Graph) -> None:
        self.target = target
        self.index = index.clamp(0, graph.num_nodes - 1)
        self._csr = csr_of(graph).csr
        self._row_of_point = invert_perm(self._csr.perm)
        self._clouds = RowSums(self._csr.ptr, graph.num_nodes)

    def total(self, terms: Tensor) -> Tensor:
        """For each point, the sum of ``terms`` [N, C] over its cloud, in float64."""
        return self._clouds(terms.to(widest_float(self.target))[self._csr.perm])[self._row_of_point]

    def _sample_total(self, terms: Tensor) -> Tensor:
        spread = torch.zeros_like(self.target, dtype=widest_float(self.target)).index_put(
            (self.index,), terms
        )
        return self.total(spread)[self.index]

    def error(self, rebuilt: Tensor) -> Tensor:
        """For each sample, the squared error of its cloud."""
        return self.total((self.target - rebuilt).to(widest_float(self.target)).square())[
            self.index
        ]

    def improve(self, values: Tensor, rebuilt: Tensor, matvec: Map, rmatvec: Map) -> Tensor:
        """A few steps of conjugate gradients from ``values``, which give ``rebuilt``."""
        residual = self.target - rebuilt
        dtype = values.dtype
        # A sample that serves many points needs a smaller step.
        share = rmatvec(torch.ones_like(residual[:, :1])).clamp(min=1)
        direction = torch.zeros_like(values)
        previous = torch.zeros_like(values, dtype=widest_float(self.target))
        for _ in range(_STEPS):
            gradient = rmatvec(residual)
            rho = self._sample_total(gradient.to(widest_float(self.target)).square() / share)
            direction = gradient / share + _quotient(rho, previous, dtype) * direction
            previous = rho
            change = matvec(direction)
            along = self.total(residual.to(widest_float(self.target)) * change)
            size = self.total(change.to(widest_float(self.target)).square())
            length = _quotient(along, size, dtype)
            values = values + length[self.index] * direction
            residual = residual - length * change
        return values


def fit_blend(fit: Fit, blend: AutomaticBlend, shares: Tensor, start: Tensor) -> Tensor:
    options = {"blend_weights": shares, "tol": _SLACK * blend.tol}
    maps = partial(blend.matvec, **options), partial(blend.rmatvec, **options)  # type: ignore[arg-type]
    return fit.improve(start, blend.matvec(start, shares), *maps)


def _fit_automatic(x: Tensor, index: Tensor, graph: Graph) -> Tensor:
    """``reconstruct`` will choose its shares from the fitted values, so the fit is made twice."""
    blend = AutomaticBlend(index, graph, x.dtype)
    fit = Fit(as_columns(x, blend.dtype), index, graph)
    values = start = fit.target[fit.index]
    first = shares = choose_blend_weights(start, index, graph)
    for _ in range(2):
        values = fit_blend(fit, blend, shares, values).to(x.dtype).to(blend.dtype)
        shares = choose_blend_weights(values, index, graph)
    with torch.no_grad():
        after = fit.error(blend.matvec(values, shares))
        before = fit.error(blend.matvec(start, first))
    # The channels share their blend, so they are kept or dropped together.
    worse = (before.isfinite() & ~(after <= before * (1 + 1e-6))).any(1, keepdim=True)
    return values.where(~worse & before.isfinite(), start)


def fit_values(x: Tensor, index: Tensor, graph: Graph, *, order: int | str = 1) -> Tensor:
    r"""The values to store in place of ``x[index]``.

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
    if order == "auto":
        return shaped_like(_fit_automatic(x, index, graph), x)
    order = int(order)
    h = HarmonicExtension(index, graph, x.dtype)
    fit = Fit(as_columns(x, h.dtype), index, graph)
    tol = _SLACK * h.tol
    start = fit.target[fit.index]
    rebuilt = h.matvec(start, order)
    maps = partial(h.matvec, order=order, tol=tol), partial(h.rmatvec, order=order, tol=tol)
    values = fit.improve(start, rebuilt, *maps)
    with torch.no_grad():
        better = fit.error(h.matvec(values.to(x.dtype).to(h.dtype), order)) < fit.error(rebuilt)
    return shaped_like(values.where(better, start), x)
