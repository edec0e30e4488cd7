"""Modules that carry features down to the samples and up again."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._core import checks
from .._kernels import may_synchronize
from ..graph import Graph, build_graph
from ..graph.graph import csr_of
from ..reconstruction import reconstruct
from ..reconstruction.glr import check_order
from ..reconstruction.kriging import check_upsampling, upsample
from ..reconstruction.pooling import REDUCTIONS, pool


class Pooled(NamedTuple):
    """A coarser level, with the ``index`` and the ``graph`` of the finer one.

    Example:
        >>> pooled = nn.SamplePool(nn.CoverageSample())(torch.ones(8, 1), torch.rand(8, 3))
        >>> len(pooled.pos), pooled.graph.num_nodes
        (2, 8)
    """

    x: Tensor
    pos: Tensor
    batch: Tensor | None
    index: Tensor  # type: ignore[assignment]
    graph: Graph


class _Solver(nn.Module):
    """Holds the options of :func:`reconstruct`."""

    confidence: float | None = None  # For a pickle of the first release.

    def __init__(
        self,
        order: int | str = 1,
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        confidence: float | None = None,
    ) -> None:
        super().__init__()
        check_order(order, confidence)
        if isinstance(confidence, Tensor):
            raise TypeError("confidence must be a number here; give a tensor to forward")
        self.order, self.tol, self.max_iter, self.confidence = order, tol, max_iter, confidence

    def _solve(
        self, values: Tensor, index: Tensor, graph: Graph, confidence: float | Tensor | None
    ) -> Tensor:
        trust = self.confidence if confidence is None else confidence
        return reconstruct(
            values,
            index,
            graph,
            order=self.order,
            tol=self.tol,
            max_iter=self.max_iter,
            confidence=trust,
        )

    def extra_repr(self) -> str:
        soft = "" if self.confidence is None else f", confidence={self.confidence}"
        return f"order={self.order!r}, tol={self.tol}, max_iter={self.max_iter}{soft}"


class GLRReconstruction(_Solver):
    """Module form of :func:`reconstruct`.

    Args:
        order: This and the other options are those of :func:`reconstruct`.
        confidence: A number. One that is given to ``forward``, which may be a tensor, replaces
            it.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0]]))
        >>> nn.GLRReconstruction()(torch.tensor([4.0]), torch.tensor([0]), graph)
        tensor([4., 4.])
    """

    def forward(
        self, values: Tensor, index: Tensor, graph: Graph, confidence: float | Tensor | None = None
    ) -> Tensor:
        return self._solve(values, index, graph, confidence)


class SamplePool(nn.Module):
    """Sample a level, and give each sample its features.

    Without ``graph``, ``forward`` builds the adaptive one, and the sampler gets that too. So RAGS
    and RABS here work on the adaptive graph, and not on the paper's as they do on their own. With
    ``index``, as a level of :class:`transforms.Pyramid` has it, the sampler is not called.

    Args:
        sampler: Called as ``sampler(pos, batch, graph=graph)``.
        reduce: ``"select"`` keeps the samples' own features, ``"max"`` and ``"mean"`` reduce over
            :func:`assign`, and ``"fit"`` is :func:`fit_values`.
        order: The order that ``"fit"`` fits for.

    Example:
        >>> pooled = nn.SamplePool(nn.CoverageSample())(torch.ones(8, 1), torch.rand(8, 3))
        >>> pooled.x.tolist()
        [[1.0], [1.0]]
    """

    def __init__(
        self, sampler: Callable[..., Tensor], reduce: str = "select", *, order: int | str = 1
    ) -> None:
        super().__init__()
        if not callable(sampler):
            raise TypeError(f"sampler must be callable, got {type(sampler).__name__}")
        checks.check_choice(reduce, "reduce", REDUCTIONS)
        check_order(order)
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
        sizes: Sequence[int] | None = None,
    ) -> Pooled:
        if graph is None:
            graph = build_graph(pos, batch, batch_size=batch_size, sizes=sizes)
        if index is None:
            index = self.sampler(
                pos, batch, graph=graph, **({} if sizes is None else {"sizes": sizes})
            )
        x = pool(x, index, graph, self.reduce, self.order)
        batch = graph.batch if batch is None else batch
        return Pooled(x, pos[index], None if batch is None else batch[index], index, graph)

    def extra_repr(self) -> str:
        return f"reduce={self.reduce!r}"


class GLRUnpool(_Solver):
    """Rebuild features ``x`` of a level from :class:`SamplePool` on the finer level.

    Args:
        order: This and the other options are those of :func:`reconstruct`.
        confidence: A number. One that is given to ``forward``, which may be a tensor, replaces
            it.

    Example:
        >>> pooled = nn.SamplePool(nn.CoverageSample())(torch.ones(8, 1), torch.rand(8, 3))
        >>> nn.GLRUnpool()(pooled.x, pooled).mean()
        tensor(1.)
    """

    def forward(
        self, x: Tensor, pooled: Pooled, confidence: float | Tensor | None = None
    ) -> Tensor:
        return self._solve(x, pooled.index, pooled.graph, confidence)


class KNNUnpool(nn.Module):
    """Carry features ``x`` of a level from :class:`SamplePool` up by :func:`upsample`.

    Args:
        k: The sources of each point.
        weights: ``"kriging"`` or ``"inverse_distance"``.

    Example:
        >>> pooled = nn.SamplePool(nn.CoverageSample())(torch.ones(8, 1), torch.rand(8, 3))
        >>> nn.KNNUnpool()(pooled.x, pooled).mean().round()
        tensor(1.)
    """

    def __init__(self, k: int = 8, *, weights: str = "kriging") -> None:
        super().__init__()
        check_upsampling(k, weights)
        self.k, self.weights = k, weights

    def forward(self, x: Tensor, pooled: Pooled) -> Tensor:
        pos, batch = pooled.graph.pos, pooled.graph.batch
        if pos is None or (batch is None and pooled.batch is not None):
            raise ValueError("KNNUnpool needs a graph with the pos and the batch of its points")
        coarse = None if batch is None else batch[pooled.index]
        # Only then is the number of listed clouds known to bound the ids.
        fixed = not torch.compiler.is_compiling() and not may_synchronize(pos)
        clouds = len(csr_of(pooled.graph).csr.ptr) - 1 if fixed else None
        sets = pos[pooled.index], pos, coarse, batch
        return upsample(x, *sets, self.k, weights=self.weights, batch_size=clouds)

    def extra_repr(self) -> str:
        return f"k={self.k}, weights={self.weights!r}"
