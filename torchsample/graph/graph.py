"""The weighted graph that samplers and reconstruction share."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from .._kernels import checks
from .._kernels.device.assemble import edge_rows
from .._kernels.device.segments import count_to, inverted
from .._kernels.layout import Topology
from .._kernels.registry import detached
from .edges import compress_edges, endpoints, reverse_edges, sorted_edges, valid_weights

_STATE_VERSION = 1


class Graph:
    """An immutable, symmetric, weighted graph on the points of a batch of clouds.

    Args:
        edge_index: Shape ``(2, E)``, with both directions of each edge.
        edge_weight: Non-negative, shape ``(E,)``. The two directions are averaged.
        num_nodes: The number of points ``N``.
        pos: Positions ``(N, D)``. They serve points that no sample can reach.
        batch: The cloud of each point, shape ``(N,)``. No edge may join two clouds.

    Example:
        >>> graph = Graph(torch.tensor([[0, 1], [1, 0]]), torch.tensor([1.0, 3.0]), 3)
        >>> graph.degree
        tensor([2., 2., 0.])
    """

    # The fields of a Topology and `weight`; where known, `pos`, `batch`, and `place`,
    # the place in the compressed rows of each edge that the caller listed.
    _parts: dict[str, Tensor]
    _sorted: Tensor | None = None

    def __init__(
        self,
        edge_index: Tensor,
        edge_weight: Tensor,
        num_nodes: int,
        pos: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> None:
        checks.check_integers(edge_index, "edge_index")
        if edge_index.ndim != 2 or edge_index.shape[0] != 2:
            raise ValueError(f"edge_index must have shape (2, E), got {tuple(edge_index.shape)}")
        checks.check_count(num_nodes, "num_nodes", 0)
        if pos is not None:
            checks.check_positions(pos)
            checks.check_rows(pos, "pos", num_nodes, edge_index.device)
        batch = checks.checked_batch(batch, num_nodes, edge_index.device)
        *topology, place = compress_edges(edge_index.long(), num_nodes, detached(pos), batch)
        self._parts = _named(topology, pos=pos, batch=batch, place=place)
        self._parts["weight"] = self._symmetric(edge_weight)

    @property
    def num_nodes(self) -> int:
        return self._parts["order"].shape[0]

    @property
    def pos(self) -> Tensor | None:
        return self._parts.get("pos")

    @property
    def batch(self) -> Tensor | None:
        return self._parts.get("batch")

    @property
    def device(self) -> torch.device:
        return self._parts["order"].device

    @property
    def edge_index(self) -> Tensor:
        """Shape ``(2, E)``: as given, or for a built graph sorted by row and column."""
        return torch.stack(endpoints(self._topology))[:, self._places()]

    @property
    def edge_weight(self) -> Tensor:
        """Shape ``(E,)``, in the order of :attr:`edge_index`."""
        return self._weight[self._places()]

    @property
    def degree(self) -> Tensor:
        """The sum of each point's edge weights, shape ``(N,)``."""
        source = self._topology.order[edge_rows(self._topology)]
        return self._weight.new_zeros(self.num_nodes).index_add(0, source, self._weight)

    def adjacency(self) -> Tensor:
        """A, as a coalesced sparse COO tensor that is differentiable in the weights."""
        return sparse_matrix(self, self._weight, None)

    def laplacian(self) -> Tensor:
        """L = D - A, in the form of :meth:`adjacency`."""
        return sparse_matrix(self, -self._weight, self.degree)

    def with_weights(self, edge_weight: Tensor) -> "Graph":
        """The same edges with other weights, of which the two directions are averaged."""
        return from_parts({**self._parts, "weight": self._symmetric(edge_weight)})

    def to(self, device: torch.device | str | int, non_blocking: bool = False) -> "Graph":
        target = torch.device(device)
        return self._map(lambda part: part.to(target, non_blocking=non_blocking))

    def detach(self) -> "Graph":
        return self._map(lambda part: part.detach())

    def pin_memory(self) -> "Graph":
        return self._map(lambda part: part.pin_memory())

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, num_edges={self._weight.shape[0]})"

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _STATE_VERSION, **self._parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] != _STATE_VERSION:
            raise ValueError(f"a Graph of version {state['version']} needs a newer torchsample")
        self._parts = {name: part for name, part in state.items() if name != "version"}

    @property
    def _topology(self) -> Topology:
        parts = self._parts
        return Topology(parts["order"], parts["ptr"], parts["rowptr"], parts["col"])

    @property
    def _weight(self) -> Tensor:
        return self._parts["weight"]

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Graph":
        return from_parts({name: function(part) for name, part in self._parts.items()})

    def _places(self) -> Tensor:
        if "place" in self._parts:
            return self._parts["place"]
        if torch.compiler.is_compiling():
            return sorted_edges(list(self._topology))
        if self._sorted is None:
            with torch.inference_mode(False):
                self._sorted = sorted_edges(list(self._topology))
        return self._sorted

    def _symmetric(self, weight: Tensor) -> Tensor:
        checks.check_signal(weight, "edge_weight", self._topology.col.shape[0], self.device)
        if weight.ndim != 1:
            raise ValueError(f"edge_weight must have shape (E,), got {tuple(weight.shape)}")
        weight = valid_weights(weight.to(torch.promote_types(weight.dtype, torch.float32)))
        half = weight[inverted(self._places())] / 2
        return half + half[reverse_edges(list(self._topology))]


def _named(topology: Iterable[Tensor], **others: Tensor | None) -> dict[str, Tensor]:
    order, ptr, rowptr, col = topology
    given = {name: part for name, part in others.items() if part is not None}
    return {"order": order, "ptr": ptr, "rowptr": rowptr, "col": col, **given}


def from_parts(parts: dict[str, Tensor]) -> Graph:
    graph = object.__new__(Graph)
    graph._parts = parts
    return graph


def assembled(
    topology: Iterable[Tensor], weight: Tensor, pos: Tensor | None, batch: Tensor | None
) -> Graph:
    return from_parts(_named(topology, weight=weight, pos=pos, batch=batch))


def check_graph(graph: object) -> None:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a Graph, got {type(graph).__name__}")


def sparse_matrix(graph: Graph, stored: Tensor, diagonal: Tensor | None) -> Tensor:
    """A matrix with a value for each stored edge, plus a diagonal."""
    indices, count = torch.stack(endpoints(graph._topology)), graph.num_nodes
    if diagonal is not None:
        indices = torch.cat([indices, count_to(count, indices).expand(2, -1)], 1)
        stored = torch.cat([stored, diagonal])
    matrix = torch.sparse_coo_tensor(
        indices, stored, (count, count), device=graph.device, check_invariants=False
    )
    return matrix.coalesce()


def collate(graphs: Sequence[Graph], **_: Any) -> Graph:
    """One graph of all the points; the clouds of each are numbered after those before."""
    if len({graph.pos is None for graph in graphs}) > 1:
        raise ValueError("graphs must all have positions, or none")
    listed = any("place" in graph._parts for graph in graphs)
    pieces: list[dict[str, Tensor]] = []
    points = edges = clouds = 0
    for graph in graphs:
        order, ptr, rowptr, col = graph._topology
        batch = torch.zeros_like(order) if graph.batch is None else graph.batch
        first = 1 if pieces else 0
        topology = order + points, ptr[first:] + points, rowptr[first:] + edges, col + points
        place = graph._places() + edges if listed else None
        weight, batch = graph._weight, batch + clouds
        pieces.append(_named(topology, weight=weight, pos=graph.pos, batch=batch, place=place))
        points, edges = points + len(order), edges + len(col)
        clouds = int(batch.max()) + 1 if len(batch) else clouds + 1
    return from_parts({name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]})


def _flatten(graph: Graph) -> tuple[list[Tensor], list[str]]:
    names = sorted(graph._parts)
    return [graph._parts[name] for name in names], names


def _flatten_with_keys(graph: Graph) -> tuple[list[tuple[Any, Tensor]], list[str]]:
    names = sorted(graph._parts)
    return [(pytree.MappingKey(name), graph._parts[name]) for name in names], names


Graph.__module__ = "torchsample"  # Pickles then outlive the package's layout.
pytree.register_pytree_node(
    Graph,
    _flatten,
    lambda parts, names: from_parts(dict(zip(names, parts, strict=True))),
    serialized_type_name="torchsample.Graph",
    flatten_with_keys_fn=_flatten_with_keys,
)
torch.serialization.add_safe_globals([Graph])
default_collate_fn_map[Graph] = collate
