"""Graphs and the ways back up, on padded batches."""

from typing import Any

from torch import Tensor

from .. import graph as graphs
from .. import reconstruction
from .._core import checks
from .._core.segment import arange_like
from ..graph.graph import Graph, check_graph
from ..reconstruction.kriging import upsample_clouds
from .padding import Lengths, Padding, check_same_clouds, checked_lengths, flat_points


def build_graph(pos: Tensor, *, lengths: Lengths = None, **options: Any) -> Graph:
    """:func:`torchsample.build_graph` on a padded batch.

    Args:
        pos: Positions, shape ``(B, N, D)``.
        lengths: The real points of each cloud. Give the same to the calls that take the graph.

    Returns:
        The graph of the real points, cloud after cloud.

    Raises:
        ValueError: If a shape, a length or an option is wrong.

    Example:
        >>> dense.build_graph(torch.rand(2, 3, 3), lengths=[3, 2])
        Graph(num_nodes=5, num_edges=8)
    """
    points, padding = flat_points(pos, lengths)
    return graphs.build_graph(
        points, padding.batch, **{"batch_size": padding.batch_size, **options}
    )


def _padding_of(graph: Graph, clouds: int, lengths: Lengths, size: int | None) -> Padding:
    check_graph(graph)
    if lengths is not None:
        lengths = checked_lengths(lengths, clouds, graph.device)
        padding = Padding(clouds, size or int(lengths.max()), lengths, graph.device)
        checks.check_rows(padding.batch, "lengths, in all,", graph.num_nodes, graph.device)
        return padding
    size = graph.num_nodes // max(clouds, 1)
    if size * clouds != graph.num_nodes:
        raise ValueError(f"graph must have {clouds} clouds of one size, got {graph}")
    return Padding(clouds, size, None, graph.device)


def reconstruct(
    values: Tensor,
    index: Tensor,
    graph: Graph | Tensor,
    *,
    lengths: Lengths = None,
    size: int | None = None,
    **options: Any,
) -> Tensor:
    """:func:`torchsample.reconstruct` on a padded batch.

    Args:
        values: Shape ``(B, S)`` or ``(B, S, C)``. A tensor ``confidence`` is ``(B, S)``.
        index: Shape ``(B, S)``. With ``lengths``, repeats of a row's first are padding.
        graph: From :func:`dense.build_graph`, or the positions ``(B, N, D)``.
        lengths: The real points of each cloud.
        size: ``N``, for a graph with ``lengths``; the greatest length unless given.

    Returns:
        Shape ``(B, N)`` or ``(B, N, C)``.

    Raises:
        ValueError: If shapes disagree, or an index lies outside its cloud.

    Example:
        >>> pos = torch.tensor([[[0.0], [1.0], [2.0]]])
        >>> dense.reconstruct(torch.tensor([[0.0, 4.0]]), torch.tensor([[0, 2]]), pos)
        tensor([[0., 2., 4.]])
    """
    checks.check_integers(index, "index")
    if index.ndim != 2:
        raise ValueError(f"index must have shape (B, S), got {tuple(index.shape)}")
    if isinstance(graph, Tensor):
        checks.check_rows(graph, "graph", index.shape[0], index.device)
        size = graph.shape[1]
        graph = build_graph(graph, lengths=lengths)
    padding = _padding_of(graph, index.shape[0], lengths, size)
    samples = Padding(index.shape[0], index.shape[1], None, index.device)
    if padding.lengths is not None:
        real = (index != index[:, :1]) | (arange_like(index.shape[1], index) == 0)
        samples.real = real.flatten().nonzero()[:, 0]
    # An index outside its cloud would name a point of another one.
    inside = (index >= 0) & (
        index < (padding.size if padding.lengths is None else padding.lengths[:, None])
    )
    flat = samples.flat((index + padding.starts).where(inside, -1), "index")
    confidence = options.get("confidence")
    if isinstance(confidence, Tensor) and confidence.ndim:
        options["confidence"] = samples.flat(confidence, "confidence")
    return padding.padded(
        reconstruction.reconstruct(samples.flat(values, "values"), flat, graph, **options)
    )


def upsample(
    x: Tensor,
    pos_x: Tensor,
    pos_y: Tensor,
    k: int = 8,
    *,
    lengths_x: Lengths = None,
    lengths_y: Lengths = None,
    **options: Any,
) -> Tensor:
    """:func:`torchsample.upsample` on a padded batch.

    Args:
        x: Shape ``(B, S)`` or ``(B, S, C)``.
        pos_x: The sources, shape ``(B, S, D)``.
        pos_y: The targets, shape ``(B, N, D)``.
        k: The sources of each target.
        lengths_x: The real sources of each cloud.
        lengths_y: The real targets of each cloud.

    Returns:
        Shape ``(B, N)`` or ``(B, N, C)``.

    Raises:
        ValueError: If shapes disagree, or a position is not finite.

    Example:
        >>> ends = torch.tensor([[[0.0], [2.0]]])
        >>> dense.upsample(torch.tensor([[0.0, 4.0]]), ends, torch.tensor([[[1.0], [2.0]]]))
        tensor([[2., 4.]])
    """
    sources, coarse = flat_points(pos_x, lengths_x, "pos_x", may_be_few=True)
    targets, fine = flat_points(pos_y, lengths_y, "pos_y")
    check_same_clouds(coarse, fine, "pos_x and pos_y")
    options = {"batch_size": fine.batch_size, **options}
    x = coarse.flat(x, "x")
    has_sources = True  # Each cloud of a padded batch has at least one.
    x = upsample_clouds(x, sources, targets, coarse.batch, fine.batch, k, has_sources, **options)
    return fine.padded(x)
