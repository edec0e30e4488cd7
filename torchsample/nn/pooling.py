"""Modules that carry features down to the samples and up again."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn

from .._core import checks
from ..graph import Graph, build_graph
from ..reconstruction import reconstruct
from ..reconstruction.pooling import REDUCTIONS, pool


class Pooled(NamedTuple):
    """A coarser level, with the ``index`` and the ``graph`` of the finer one."""

    x: Tensor
    pos: Tensor
    batch: Tensor | None
    index: Tensor  # type: ignore[assignment]
    graph: Graph


class _Solver(nn.Module):
    """Holds the options of :func:`reconstruct`."""

    def __init__(
        self, order: int = 1, *, tol: float | None = None, max_iter: int | None = None
    ) -> None:
        super().__init__()
        checks.check_choice(order, "order", (1, 2))
        self.order, self.tol, self.max_iter = order, tol, max_iter

    def _solve(self, values: Tensor, index: Tensor, graph: Graph) -> Tensor:
        return reconstruct(
            values, index, graph, order=self.order, tol=self.tol, max_iter=self.max_iter
        )

    def extra_repr(self) -> str:
        return f"order={self.order}, tol={self.tol}, max_iter={self.max_iter}"


class GLRReconstruction(_Solver):
    """Module form of :func:`reconstruct`."""

    def forward(self, values: Tensor, index: Tensor, graph: Graph) -> Tensor:
        return self._solve(values, index, graph)


class SamplePool(nn.Module):
    """Sample a level, and give each sample its features.

    Args:
        sampler: Called as ``sampler(pos, batch, graph=graph)``.
        reduce: ``"select"`` keeps the samples' own features, ``"max"`` and ``"mean"``
            reduce over :func:`assign`, and ``"fit"`` is :func:`fit_values`.
        order: The order that ``"fit"`` fits for.

    Without ``graph``, ``forward`` builds the adaptive one. With ``index``, as a level of
    :class:`transforms.Pyramid` has it, the sampler is not called.
    """

    def __init__(
        self, sampler: Callable[..., Tensor], reduce: str = "select", *, order: int = 1
    ) -> None:
        super().__init__()
        if not callable(sampler):
            raise TypeError(f"sampler must be callable, got {type(sampler).__name__}")
        checks.check_choice(reduce, "reduce", REDUCTIONS)
        checks.check_choice(order, "order", (1, 2))
        self.sampler, self.reduce, self.order = sampler, reduce, order

    def forward(
        self,
        x: Tensor,
        pos: Tensor,
        batch: Tensor | None = None,
        graph: Graph | None = None,
        *,
        index: Tensor | None = None,
        batch_size: int | None = None,
    ) -> Pooled:
        if graph is None:
            graph = build_graph(pos, batch, batch_size=batch_size)
        if index is None:
            index = self.sampler(pos, batch, graph=graph)
        x = pool(x, index, graph, self.reduce, self.order)
        batch = graph.batch if batch is None else batch
        return Pooled(x, pos[index], None if batch is None else batch[index], index, graph)

    def extra_repr(self) -> str:
        return f"reduce={self.reduce!r}"


class GLRUnpool(_Solver):
    """Rebuild features ``x`` of a level from :class:`SamplePool` on the finer level."""

    def forward(self, x: Tensor, pooled: Pooled) -> Tensor:
        return self._solve(x, pooled.index, pooled.graph)
