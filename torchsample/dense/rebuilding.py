"""Graphs, reconstruction and upsampling on padded batches."""

from typing import Any

import torch
from torch import Tensor

from .. import graph as graphs
from .. import reconstruction
from .._core import checks
from .._core.ops import operation
from .._core.segment import arange_like
from .._core.torch_private import in_one_piece
from .._kernels import kernels_for
from ..graph.clouds import with_clouds
from ..graph.edges import valid_positions
from ..graph.graph import Graph, batch_of, check_graph
from ..reconstruction.kriging import checked_clouds, upsample_clouds
from .padding import Lengths, Padding, check_same_clouds, checked_lengths, flatten_points


@in_one_piece
def build_graph(pos: Tensor, *, lengths: Lengths = None, **options: Any) -> Graph:
    """Run :func:`torchsample.build_graph` on the real points of a padded batch ``(B, N, D)``.

    Give the same ``lengths`` to the calls that take the graph.
    """
    points, padding = flatten_points(pos, lengths)
    return _build_padded(points, padding.make_batch(), padding, options)


def _build_padded(
    points: Tensor, batch: Tensor, padding: Padding, options: dict[str, Any]
) -> Graph:
    graph = graphs.build_graph(points, batch, **{"batch_size": padding.batch_size, **options})
    if padding.lengths is None:
        graph._equal_clouds = padding.clouds
    return graph


@operation("flat_index", fake=lambda index, *_: torch.empty_like(index))
def _flat_index(index: Tensor, starts: Tensor, size: int, lengths: Tensor | None) -> Tensor:
    """Turn indices within each cloud into indices of the flat list.

    An index outside its cloud would name a point of another one. On a device it becomes -1, which
    the solve refuses without a further synchronisation.
    """
    limit = size if lengths is None else lengths[:, None]
    inside = (index >= 0) & (index < limit)
    if kernels_for(index).ON_HOST:
        checks.require(inside.all(), "index must lie within its cloud")
    return (index + starts).where(inside, -1)


def _build_default_graph(pos: Tensor, clouds: int, lengths: Lengths) -> Graph:
    """Build the graph of positions that the caller passed as ``graph``."""
    points, padding = flatten_points(pos, lengths, ("graph", "lengths"))
    checks.check_rows(pos, "graph", clouds, pos.device)
    checks.check_positions(points, "graph")
    batch = valid_positions(padding.make_batch(), points.detach(), "graph")
    return _build_padded(points, batch, padding, {})


def _padding_of(graph: Graph, clouds: int, lengths: Lengths, size: int | None) -> Padding:
    """Work out the padding of the result from the arguments of :func:`reconstruct`."""
    if lengths is not None:
        lengths = checked_lengths(lengths, clouds, graph.device)
        return Padding(clouds, size or int(lengths.max()), lengths, graph.device)
    size = graph.num_nodes // max(clouds, 1)
    if size * clouds != graph.num_nodes:
        raise ValueError(f"graph must have {clouds} clouds of one size, or lengths; got {graph}")
    return Padding(clouds, size, None, graph.device)


@in_one_piece
def reconstruct(
    values: Tensor,
    index: Tensor,
    graph: Graph | Tensor,
    *,
    lengths: Lengths = None,
    size: int | None = None,
    **options: Any,
) -> Tensor:
    """Run :func:`torchsample.reconstruct` on a padded batch.

    Args:
        values: Shape ``(B, S)`` or ``(B, S, C)``. A tensor ``confidence`` is ``(B, S)``.
        index: Shape ``(B, S)``. With ``lengths``, repeats of a row's first are padding.
        graph: From :func:`dense.build_graph`, or the positions ``(B, N, D)``.
        lengths: The number of real points of each cloud, as the graph was built with.
        size: ``N``, for a graph with ``lengths``; the greatest length unless given.
        **options: The keyword arguments of :func:`torchsample.reconstruct`.

    Returns:
        Shape ``(B, N)`` or ``(B, N, C)``.

    Raises:
        ValueError: If shapes disagree, an index lies outside its cloud, or the graph was built
            with other lengths.

    Example:
        >>> pos = torch.tensor([[[0.0], [1.0], [2.0]]])
        >>> dense.reconstruct(torch.tensor([[0.0, 4.0]]), torch.tensor([[0, 2]]), pos)
        tensor([[0., 2., 4.]])
    """
    checks.check_integers(index, "index")
    if index.ndim != 2:
        raise ValueError(f"index must have shape (B, S), got {tuple(index.shape)}")
    clouds, count = index.shape
    size = checks.checked_optional_count(size, "size")
    if isinstance(graph, Tensor):
        pos = graph
        graph = _build_default_graph(pos, clouds, lengths)
        size = pos.shape[1]
    check_graph(graph)
    checks.check_device(index, "index", graph.device)
    padding = _padding_of(graph, clouds, lengths, size)
    starts = padding.make_starts(graph)
    if batch_of(graph) is None:
        graph = with_clouds(graph, padding.make_batch())
    samples = Padding(clouds, count, None, index.device)
    if lengths is not None:
        is_first = arange_like(count, index) == 0
        samples.keep_only(is_first | (index != index[:, :1]))
    confidence = options.get("confidence")
    if isinstance(confidence, Tensor) and confidence.ndim:
        options["confidence"] = samples.flatten(confidence, "confidence")
    values = samples.flatten(values, "values")
    index = _flat_index(index.long(), starts, padding.size, padding.lengths)
    index = samples.flatten(index, "index")
    return padding.pad(reconstruction.reconstruct(values, index, graph, **options))


@in_one_piece
def upsample(
    x: Tensor,
    pos_x: Tensor,
    pos_y: Tensor,
    k: int | None = None,
    *,
    lengths_x: Lengths = None,
    lengths_y: Lengths = None,
    weights: str = "kriging",
    **options: Any,
) -> Tensor:
    """Run :func:`torchsample.upsample` on a padded batch, and return ``(B, N[, C])``.

    ``x`` is ``(B, S[, C])``, ``pos_x`` is ``(B, S, D)`` and ``pos_y`` is ``(B, N, D)``. The lengths
    count the real points of each cloud, which needs a source but may have no targets.
    """
    sources, coarse = flatten_points(pos_x, lengths_x, ("pos_x", "lengths_x"), may_be_few=True)
    targets, fine = flatten_points(pos_y, lengths_y, ("pos_y", "lengths_y"), min_length=0)
    check_same_clouds(coarse, fine, "pos_x and pos_y")
    options = {"batch_size": fine.batch_size, **options}
    x = coarse.flatten(x, "x")
    batch_x = coarse.make_batch()
    batch_y = fine.make_batch()
    clouds = checked_clouds(sources, targets, batch_x, batch_y, **options)
    clouds = clouds._replace(has_sources=True)  # Each cloud of a padded batch has at least one.
    return fine.pad(upsample_clouds(x, clouds, k, weights))
