"""The weighted graph that samplers and reconstruction share."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.constants import MAX_POINTS
from .._core.functional import inside_autograd_function, is_transformed
from .._core.layout import CSR, WeightedCSR
from .._core.ops import detached
from .._core.segment import arange_like, edge_rows, endpoints
from .._core.torch_private import in_one_piece, is_legacy_load_active, register_pytree
from .deferred import Deferred
from .edges import compress_edges, reverse_edges, sorted_edges, span_nodes, valid_weights
from .stored import check_stored_graph

_STATE_VERSION = 1


class Graph:
    """An immutable, symmetric, weighted graph on the points of a batch of clouds.

    It keeps its own copies of the arguments, so later edits of those do not reach it. Cells
    and coarser levels follow the edges that you give, however long those are in space.

    Args:
        edge_index: Shape ``(2, E)``, with both directions of each edge.
        edge_weight: Non-negative, shape ``(E,)``. The two directions are averaged. By default
            every edge weighs 1, which suits a mesh.
        num_nodes: The number of points ``N``. By default it follows from ``pos`` or ``batch``,
            or else from the highest point in ``edge_index``.
        pos: Positions ``(N, D)``. They serve points that no sample can reach.
        batch: The cloud of each point, shape ``(N,)``. No edge may join two clouds.

    Raises:
        ValueError: If an edge lacks its other direction, leaves its cloud or names no point, or
            a weight is negative or not finite.

    Example:
        >>> graph = Graph(torch.tensor([[0, 1], [1, 0]]), torch.tensor([1.0, 3.0]), 3)
        >>> graph.degree
        tensor([2., 2., 0.])
    """

    # The fields of a CSR and `weight`; where known, `pos`, `batch`, and `place`,
    # the place in the compressed rows of each edge that the caller listed.
    _built: dict[str, Tensor]
    _deferred: Deferred | None = None  # In place of those, for a graph that is built on demand.
    _sorted: Tensor | None = None  # For a built graph, `place` once it has been asked for.
    # If it was built from a padded batch without lengths, the number of its clouds. The dense
    # calls then know their sizes without reading `batch` from the device.
    _equal_clouds: int | None = None
    _offered = False  # A layer has made it for a sampler, and no caller has chosen it.
    _unchecked = False  # Loaded before its tensors had their values.

    @in_one_piece
    def __init__(
        self,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
        pos: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> None:
        checks.check_integers(edge_index, "edge_index")
        if edge_index.ndim != 2 or edge_index.shape[0] != 2:
            raise ValueError(f"edge_index must have shape (2, E), got {tuple(edge_index.shape)}")
        if num_nodes is None:
            num_nodes = _count_nodes(edge_index, pos, batch)
        checks.check_count(num_nodes, "num_nodes", 0)
        if not isinstance(num_nodes, torch.SymInt):
            num_nodes = int(num_nodes)
        if not torch.compiler.is_compiling() and num_nodes > MAX_POINTS:
            raise ValueError(f"num_nodes must be at most {MAX_POINTS}, got {num_nodes}")
        if pos is not None:
            checks.check_positions(pos)
            checks.check_rows(pos, "pos", num_nodes, edge_index.device)
        batch = checks.checked_batch(batch, num_nodes, edge_index.device)
        *csr, place = compress_edges(edge_index.long(), num_nodes, detached(pos), batch)
        self._built = named_parts(csr, pos=copied(pos), batch=copied(batch), place=place)
        if edge_weight is None:
            edge_weight = torch.ones_like(place, dtype=torch.float32)
        self._parts["weight"] = self._average_directions(edge_weight)

    @property
    def _parts(self) -> dict[str, Tensor]:
        return self._built if self._deferred is None else self._deferred.get_parts()

    @property
    def num_nodes(self) -> int:
        """The number of points ``N``."""
        if self._deferred is not None:
            return self._deferred.pos.shape[0]
        return self._parts["order"].shape[0]

    @property
    def pos(self) -> Tensor | None:
        """A copy of the positions ``(N, D)``, if the graph has them."""
        return copied(pos_of(self))

    @property
    def batch(self) -> Tensor | None:
        """A copy of the cloud of each point, if the graph was given one."""
        return copied(batch_of(self))

    @property
    def device(self) -> torch.device:
        """The device of the graph's tensors."""
        if self._deferred is not None:
            return self._deferred.pos.device
        return self._parts["order"].device

    @property
    def edge_index(self) -> Tensor:
        """The edges ``(2, E)``: as given, or for a built graph sorted by row and column."""
        return torch.stack(endpoints(csr_of(self).csr))[:, self._places()]

    @property
    def edge_weight(self) -> Tensor:
        """The weights ``(E,)``, in the order of :attr:`edge_index`."""
        return csr_of(self).weight[self._places()]

    @property
    def degree(self) -> Tensor:
        """The sum of each point's edge weights, shape ``(N,)``."""
        csr, weight = csr_of(self)
        source = csr.perm[edge_rows(csr)]
        return weight.new_zeros(self.num_nodes).index_add(0, source, weight)

    def adjacency(self) -> Tensor:
        """Return A, as a coalesced sparse COO tensor that is differentiable in the weights."""
        return sparse_matrix(self, csr_of(self).weight, None)

    def laplacian(self) -> Tensor:
        """Return L = D - A, in the form of :meth:`adjacency`."""
        return sparse_matrix(self, -csr_of(self).weight, self.degree)

    def with_weights(self, edge_weight: Tensor) -> "Graph":
        """Return a graph of the same edges with other weights.

        Args:
            edge_weight: Non-negative, in the order of :attr:`edge_index`. The two directions of
                an edge are averaged.
        """
        return from_parts({**self._parts, "weight": self._average_directions(edge_weight)})

    def to(self, device: torch.device | str | int, non_blocking: bool = False) -> "Graph":
        """Return the graph on another device.

        Args:
            device: The device to move to.
            non_blocking: As for ``Tensor.to``.
        """
        target = torch.device(device)
        return self._map(lambda part: part.to(target, non_blocking=non_blocking))

    def detach(self) -> "Graph":
        """Return the graph without its gradients."""
        return self._map(lambda part: part.detach())

    def pin_memory(self) -> "Graph":
        """Return the graph in pinned memory, as a ``DataLoader`` asks for it."""
        return self._map(lambda part: part.pin_memory())

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, num_edges={csr_of(self).weight.shape[0]})"

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _STATE_VERSION, **self._parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(state, dict) or "version" not in state:
            raise ValueError("the stored Graph is damaged: it has no version")
        if state["version"] != _STATE_VERSION:
            raise ValueError(f"a Graph of version {state['version']} needs a newer torchsample")
        self._built = {name: part for name, part in state.items() if name != "version"}
        if is_legacy_load_active():
            self._unchecked = True
        else:
            check_stored_graph(self._parts)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Graph":
        _finish_loading(self)
        return from_parts({name: function(part) for name, part in self._parts.items()})

    def _places(self) -> Tensor:
        """Return the place in the compressed rows of each column of :attr:`edge_index`."""
        if "place" in self._parts:
            return self._parts["place"]
        csr = _csr(self._parts)
        if torch.compiler.is_compiling():
            return sorted_edges(list(csr))
        if self._sorted is not None:
            return self._sorted
        with torch.inference_mode(False):
            places = sorted_edges(list(csr))
            if self.device.type != "meta":
                places = places[~_is_filler(csr)[places]]
        if type(places) is Tensor and not is_transformed():  # A trace must leave nothing behind.
            self._sorted = places
        return places

    def _average_directions(self, weight: Tensor) -> Tensor:
        """Check the caller's weights, and store the mean of each edge's two directions."""
        csr = _csr(self._parts)
        places = self._places()
        checks.check_tensor(weight, "edge_weight")
        if weight.ndim != 1:
            shape = tuple(weight.shape)
            raise ValueError(f"edge_weight must have shape (E,), got {shape}; positions go in pos=")
        checks.check_signal(weight, "edge_weight", places.shape[0], self.device)
        weight = weight.to(torch.promote_types(weight.dtype, torch.float32))
        if is_transformed():
            with (
                inside_autograd_function()
            ):  # The operation has no rule for torch.func, so it only checks.
                weight = weight + 0 * valid_weights(weight.detach())
        else:
            weight = valid_weights(weight)
        half = weight.new_zeros(csr.col.shape[0]).index_put((places,), weight / 2)
        if "place" not in self._parts:
            half = half.masked_fill(_is_filler(csr), 0.0)
        return half + half[reverse_edges(list(csr))]


def _count_nodes(edge_index: Tensor, pos: Tensor | None, batch: Tensor | None) -> int:
    """Return the number of points that the other arguments of a graph imply."""
    if pos is not None:
        checks.check_positions(pos)
        return pos.shape[0]
    if batch is not None:
        checks.check_integers(batch, "batch")
        return batch.numel()
    return span_nodes(edge_index.long()).shape[0]


def has_given_edges(graph: Graph) -> bool:
    """Return whether the edges are the caller's, or a coarsening. Others stand for nearness."""
    return graph._deferred is None and "place" in graph._built


def _finish_loading(graph: Graph) -> None:
    """Check a graph whose tensors had no values yet when it was unpickled."""
    if graph._unchecked:
        check_stored_graph(graph._parts)
        graph._unchecked = False


def csr_of(graph: Graph) -> WeightedCSR:
    """Return a graph as the kernels take it. The rest of the package reads a graph through this."""
    _finish_loading(graph)
    return WeightedCSR(_csr(graph._parts), graph._parts["weight"])


def pos_of(graph: Graph) -> Tensor | None:
    """Return a graph's own positions, which must neither be changed nor reach a user."""
    return graph._built.get("pos") if graph._deferred is None else graph._deferred.pos


def batch_of(graph: Graph) -> Tensor | None:
    """Return a graph's own cloud ids, which must neither be changed nor reach a user."""
    return graph._built.get("batch") if graph._deferred is None else graph._deferred.batch


def copied(tensor: Tensor | None) -> Tensor | None:
    """Copy a caller's tensor for a graph to keep. Gradients pass through the copy."""
    return None if tensor is None else tensor.clone(memory_format=torch.contiguous_format)


def _csr(parts: dict[str, Tensor]) -> CSR:
    return CSR(parts["order"], parts["ptr"], parts["rowptr"], parts["col"])


def _is_filler(csr: CSR) -> Tensor:
    """Mark the self-loops of weight 0 that fill a built graph up to a fixed size."""
    return edge_rows(csr) == csr.col


def named_parts(csr: Iterable[Tensor], **others: Tensor | None) -> dict[str, Tensor]:
    """Give a graph's tensors the names under which pickles and exported programs store them."""
    perm, ptr, rowptr, col = csr
    given = {name: part for name, part in others.items() if part is not None}
    return {"order": perm, "ptr": ptr, "rowptr": rowptr, "col": col, **given}


def from_parts(parts: dict[str, Tensor]) -> Graph:
    """Make a graph of named tensors, without checking or copying them."""
    graph = object.__new__(Graph)
    graph._built = parts
    return graph


def deferred_of(graph: Graph) -> Deferred | None:
    """Return the points of a graph that is built on demand, or None for any other."""
    return graph._deferred


def assembled(
    csr: Iterable[Tensor], weight: Tensor, pos: Tensor | None, batch: Tensor | None
) -> Graph:
    """Make a graph of a CSR and its weights, without checking or copying them."""
    return from_parts(named_parts(csr, weight=weight, pos=pos, batch=batch))


def check_graph(graph: object) -> None:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a Graph, got {type(graph).__name__}")


@in_one_piece
def sparse_matrix(graph: Graph, stored: Tensor, diagonal: Tensor | None) -> Tensor:
    """Build a sparse matrix from a value for each stored edge, plus a diagonal."""
    indices = torch.stack(endpoints(csr_of(graph).csr))
    count = graph.num_nodes
    if diagonal is not None:
        indices = torch.cat([indices, arange_like(count, indices).expand(2, -1)], 1)
        stored = torch.cat([stored, diagonal])
    matrix = torch.sparse_coo_tensor(
        indices, stored, (count, count), device=graph.device, check_invariants=False
    )
    return matrix.coalesce()


Graph.__module__ = "torchsample"  # Pickles then outlive the package's layout.
register_pytree(Graph, "torchsample.Graph", lambda graph: graph._parts, from_parts)
torch.serialization.add_safe_globals([Graph])
