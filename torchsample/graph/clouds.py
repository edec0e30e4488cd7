"""Agree on the clouds of a call that has more than one of a graph, ``batch`` and ``sizes``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import checks
from .._core.ops import operation
from .._core.sync import uploaded
from .graph import Graph, batch_of, from_parts, has_given_edges, pos_of


@operation("valid_batch", fake=lambda own, given: torch.empty_like(own))
def _valid_batch(own: Tensor, given: Tensor) -> Tensor:
    """Check the caller's batch, and return a copy, so that a compiler cannot drop the check."""
    same = checks.host_view(own) == checks.host_view(given)
    checks.require(same.all(), "batch must be the graph's")
    return own.clone()


@operation("valid_sizes", fake=lambda batch, sizes: torch.empty_like(batch))
def _valid_sizes(batch: Tensor, sizes: list[int]) -> Tensor:
    """Count the points of each cloud, and return a copy of ``batch`` as the check above does."""
    stated = uploaded(torch.tensor([0, *sizes, 0], device="cpu"), batch.device)
    places = batch.clamp(-1, len(sizes)) + 1  # The two ends take the ids that are out of range.
    found = torch.zeros_like(stated).index_add_(0, places, torch.ones_like(places))
    checks.require((found == stated).all(), checks.WRONG_SIZES)
    return batch.clone()


def match_sizes(
    pos: Tensor, batch: Tensor | None, batch_size: int | None, sizes: Sequence[int] | None
) -> tuple[Tensor | None, int | None]:
    """Check that ``sizes`` count the points of each cloud. Return ``batch`` and ``batch_size``."""
    sizes, batch_size = checks.checked_sizes(sizes, batch_size)
    if sizes is None:
        return batch, batch_size
    if batch is None:
        checks.require(sum(sizes[:1]) == sum(sizes) == pos.shape[0], checks.WRONG_SIZES)
        return None, batch_size
    return _valid_sizes(batch, sizes), batch_size


def with_clouds(graph: Graph, batch: Tensor, pos: Tensor | None = None) -> Graph:
    """Return a graph that has no ``batch`` with this one, and with ``pos`` unless it has its own.

    Without it, a point that no edge serves would take the values of another cloud.
    """
    own_pos = pos_of(graph)
    pos = pos if own_pos is None else own_pos
    parts = Graph(graph.edge_index, graph.edge_weight, graph.num_nodes, pos, batch)._parts
    if not has_given_edges(graph):  # The edges of a built graph still stand for nearness.
        parts = {name: part for name, part in parts.items() if name != "place"}
    return from_parts(parts)


def match_batch(graph: Graph, batch: Tensor | None) -> tuple[Graph, Tensor | None]:
    """Return the graph and the cloud ids, each of which has been completed from the other."""
    batch = checks.checked_batch(batch, graph.num_nodes, graph.device)
    own = batch_of(graph)
    if batch is None:
        return graph, own
    if own is None:
        return with_clouds(graph, batch), batch
    checked = _valid_batch(own, batch)
    # Given the graph's own tensor, a sampler need not compare the two again.
    return graph, checked if torch.compiler.is_compiling() else own


def offer(graph: Graph) -> Graph:
    """Return a level's default graph, for a sampler that may read it.

    Our samplers decline it, so that they pick in a layer what they pick on their own.
    """
    offered = object.__new__(Graph)
    offered._offered = True
    if graph._deferred is None:
        offered._built = graph._built
    else:
        offered._deferred = graph._deferred
    return offered


def decline_offer(graph: Graph | None, batch: Tensor | None) -> tuple[Graph | None, Tensor | None]:
    """Return a sampler's ``graph`` and ``batch``, without a graph that was only offered."""
    if isinstance(graph, Graph) and graph._offered:
        return None, batch_of(graph) if batch is None else batch
    return graph, batch
