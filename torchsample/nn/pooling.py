"""Modules that carry features down to the samples and up again."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.torch_private import in_one_piece
from .._kernels import may_synchronize
from ..graph import Graph
from ..graph.build import defer_graph
from ..graph.clouds import match_batch, match_sizes, offer
from ..graph.deferred import Selection, select_points
from ..graph.graph import batch_of, check_graph, csr_of, deferred_of, pos_of
from ..reconstruction import reconstruct
from ..reconstruction.glr import check_order
from ..reconstruction.kriging import check_upsampling, checked_clouds, upsample_clouds
from ..reconstruction.pooling import REDUCTIONS, pool, pool_without_graph
from ..sampling import coverage_sample, fps
from .samplers import FPS, CoverageSample


class Pooled(NamedTuple):
    """A coarser level, with the ``index`` and the ``graph`` of the finer one.

    Args:
        x: The features of the samples, shape ``(S, C)``.
        pos: Their positions, shape ``(S, D)``.
        batch: Their clouds, shape ``(S,)``, or None for a single cloud.
        index: Their rows in the finer level, shape ``(S,)``.
        graph: The graph of the finer level.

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
        self.order = order
        self.tol = tol
        self.max_iter = max_iter
        self.confidence = confidence

    def _solve(
        self, values: Tensor, index: Tensor, graph: Graph, confidence: float | Tensor | None
    ) -> Tensor:
        return reconstruct(
            values,
            index,
            graph,
            order=self.order,
            tol=self.tol,
            max_iter=self.max_iter,
            confidence=self.confidence if confidence is None else confidence,
        )

    def extra_repr(self) -> str:
        soft = "" if self.confidence is None else f", confidence={self.confidence}"
        return f"order={self.order!r}, tol={self.tol}, max_iter={self.max_iter}{soft}"


class GLRReconstruction(_Solver):
    """Module form of :func:`reconstruct`. A tensor of confidences goes to ``forward``."""

    def forward(
        self, values: Tensor, index: Tensor, graph: Graph, confidence: float | Tensor | None = None
    ) -> Tensor:
        """Run :func:`reconstruct`. A ``confidence`` here replaces the module's own."""
        return self._solve(values, index, graph, confidence)


class SamplePool(nn.Module):
    """Sample a level, and give each sample its features.

    Without ``graph``, the level gets the adaptive one, which is built only when its edges are first
    needed. The samplers of this package then pick what they pick on their own, also in a subclass
    or behind a function of yours.

    Args:
        sampler: Called as ``sampler(pos, batch, graph=graph)``.
        reduce: ``"select"`` keeps the samples' own features, ``"max"`` and ``"mean"`` reduce over
            :func:`assign`, and ``"fit"`` is :func:`fit_values`. Points that tie for a maximum
            share its gradient.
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
        self.sampler = sampler
        self.reduce = reduce
        self.order = order

    def _is_own_sampler(self) -> bool:
        """Return whether the sampler needs no edges, and gives indices that need no check."""
        is_function = self.sampler is coverage_sample or self.sampler is fps
        return is_function or type(self.sampler) in (CoverageSample, FPS)

    def _pool_without_graph(
        self,
        x: Tensor,
        pos: Tensor,
        batch: Tensor | None,
        graph: Graph,
        batch_size: int | None,
        sizes: Sequence[int] | None,
    ) -> tuple[Tensor, Tensor]:
        batch = checks.checked_batch(batch, pos.shape[0], pos.device)
        deferred = deferred_of(graph)
        if deferred is not None:
            pos, batch = deferred.pos, deferred.batch
        options = {} if batch_size is None else {"batch_size": batch_size, "sizes": sizes}
        with nullcontext() if deferred is None else deferred.share_sorts():
            index = self.sampler(pos, batch, graph=None, **options)
            if self.reduce == "fit":
                return pool(x, index, graph, self.reduce, self.order), index
            if deferred is None:
                samples = select_points(index, pos, batch)
            else:
                samples = deferred.keep_samples(index)
            return pool_without_graph(x, index, samples, pos, batch, batch_size, self.reduce), index

    @in_one_piece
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
        """Return the coarser level.

        Args:
            x: The features, shape ``(N,)`` or ``(N, C)``.
            pos: The points, shape ``(N, D)``.
            batch: The cloud of each point, shape ``(N,)``.
            graph: A graph of the points, which the sampler then follows. The way up uses the
                graph's own positions, so give it ``pos`` itself if you need that gradient.
            index: Samples that were picked beforehand, as a level of :class:`transforms.Pyramid`
                has them. The sampler is then not called.
            batch_size: A bound on the cloud ids, which saves a synchronisation on a GPU.
            sizes: The number of points of each cloud id, which :func:`asynchronous` needs.
        """
        is_given = graph is not None
        if graph is None:
            checks.check_positions(pos)
            ids = checks.checked_batch(batch, pos.shape[0], pos.device)
            sizes, batch_size = checks.checked_sizes(sizes, batch_size)
            graph = defer_graph(pos, ids, batch_size)
        else:
            check_graph(graph)
            checks.check_positions(pos)
            checks.check_rows(pos, "pos", graph.num_nodes, graph.device)
            graph, batch = match_batch(graph, batch)
        if index is None and not is_given and self._is_own_sampler():
            x, index = self._pool_without_graph(x, pos, batch, graph, batch_size, sizes)
        else:
            if index is None:
                options = {} if sizes is None else {"sizes": sizes}
                shown = graph if is_given else offer(graph)
                index = self.sampler(pos, batch, graph=shown, **options)
            elif sizes is not None:
                batch = checks.checked_batch(batch, pos.shape[0], pos.device)
                batch, _ = match_sizes(pos, batch, batch_size, sizes)
            x = pool(x, index, graph, self.reduce, self.order)
        rows = index.long()
        return Pooled(x, pos[rows], None if batch is None else batch[rows], index, graph)

    def extra_repr(self) -> str:
        return f"reduce={self.reduce!r}"


class GLRUnpool(_Solver):
    """Rebuild the features of a level from :class:`SamplePool` on the finer level, by a solve.

    Args:
        order: 1 penalises slope, 2 penalises curvature, and ``"auto"`` blends both with kriging.
        tol: The tolerance of the solve, as for :func:`reconstruct`.
        max_iter: The most iterations of the solve.
        confidence: How firmly the samples hold their values. By default they are fixed.

    Example:
        >>> pooled = nn.SamplePool(nn.CoverageSample())(torch.ones(8, 1), torch.rand(8, 3))
        >>> nn.GLRUnpool()(pooled.x, pooled).mean()
        tensor(1.)
    """

    def forward(
        self, x: Tensor, pooled: Pooled, confidence: float | Tensor | None = None
    ) -> Tensor:
        """Return one row for each point of the finer level.

        Args:
            x: The features of the coarser level, shape ``(S,)`` or ``(S, C)``.
            pooled: That level.
            confidence: A number, or one for each sample, in place of the module's own.
        """
        if batch_of(pooled.graph) is None and pooled.batch is not None:
            raise ValueError("GLRUnpool needs a graph with the batch of its points")
        return self._solve(x, pooled.index, pooled.graph, confidence)


class KNNUnpool(nn.Module):
    """Carry the features of a level from :class:`SamplePool` up, by :func:`upsample`.

    Args:
        k: The number of sources of each point. It defaults to 8, and for splines to 16.
        weights: ``"kriging"``, ``"inverse_distance"``, ``"spline"`` or ``"auto"``. The last two
            are differentiable in the positions too.

    Example:
        >>> pooled = nn.SamplePool(nn.CoverageSample())(torch.ones(8, 1), torch.rand(8, 3))
        >>> nn.KNNUnpool()(pooled.x, pooled).mean().round()
        tensor(1.)
    """

    def __init__(self, k: int | None = None, *, weights: str = "kriging") -> None:
        super().__init__()
        self.k = check_upsampling(k, weights)
        self.weights = weights

    def _upsample(
        self,
        x: Tensor,
        index: Tensor,
        pos: Tensor,
        batch: Tensor | None,
        batch_size: int | None,
        picked: Selection | None = None,
    ) -> Tensor:
        """``picked`` are the points ``index`` if our sampler chose them, which misses no cloud."""
        samples = select_points(index, pos, batch) if picked is None else picked
        clouds = checked_clouds(samples.pos, pos, samples.batch, batch, batch_size)
        clouds = clouds._replace(has_sources=picked is not None)
        return upsample_clouds(x, clouds, self.k, self.weights)

    def forward(self, x: Tensor, pooled: Pooled) -> Tensor:
        """Return one row for each point of the finer level.

        Args:
            x: The features of the coarser level, shape ``(S,)`` or ``(S, C)``.
            pooled: That level.
        """
        graph = pooled.graph
        deferred = deferred_of(graph)
        if deferred is not None:
            picked = deferred.get_samples(pooled.index)
            with deferred.share_sorts():
                return self._upsample(
                    x, pooled.index, deferred.pos, deferred.batch, deferred.batch_size, picked
                )
        pos = pos_of(graph)
        batch = batch_of(graph)
        if pos is None or (batch is None and pooled.batch is not None):
            raise ValueError("KNNUnpool needs a graph with the pos and the batch of its points")
        batch_size = None
        if not torch.compiler.is_compiling() and not may_synchronize(pos):
            # Such a graph lists the empty clouds too, so their number bounds the ids.
            batch_size = len(csr_of(graph).csr.ptr) - 1
        return self._upsample(x, pooled.index, pos, batch, batch_size)

    def extra_repr(self) -> str:
        return f"k={self.k}, weights={self.weights!r}"
