"""Transforms for PyG's ``Data`` and ``Batch``, which can run in loader workers."""

import copy
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.data.data import DataEdgeAttr, DataTensorAttr
from torch_geometric.data.storage import GlobalStorage
from torch_geometric.transforms import BaseTransform

from ._core import checks
from ._core.layout import CSR
from ._core.segment import arange_like, counts2ptr
from ._core.torch_private import is_legacy_load_active
from .graph import Graph, build_graph
from .graph.clouds import offer
from .graph.graph import copied, csr_of, from_parts, has_given_edges, named_parts
from .graph.locality import OTHER_POINTS, measure_locality, valid_level
from .graph.stored import check_stored_graph
from .io.pyg import FieldData
from .reconstruction import coarsen, reconstruction_weights
from .reconstruction.tables.api import check_table_options

__all__ = ["Level", "Pyramid", "PyramidData", "Sample"]

Sampler = Callable[..., Tensor]
# A level's tensors are stored as "pyramid_<level>_<part>". Those with an entry for each edge lie in
# the dict "edges", or PyG could take them for attributes of `edge_index`, and reorder them with it.
_KEY = re.compile(
    r"pyramid_(\d+)_"
    r"(index|order|sizes|lengths|edges|col|weight|place|sources|shares|numbers|locality)"
)
# The parts that number points or samples. Batching shifts each by the length of another.
_NUMBERED = {
    "index": "order",
    "order": "order",
    "col": "order",
    "numbers": "order",
    "sources": "index",
}
_MATRICES = ("adj", "adj_t")


def _key(level: int, part: str) -> str:
    return f"pyramid_{level}_{part}"


class Level(NamedTuple):
    """One level of a :class:`Pyramid`: a graph, and the samples that form the next level.

    Args:
        index: The samples among this level's points.
        graph: The graph of this level's points.

    Example:
        >>> data = Pyramid([nn.CoverageSample()])(Data(pos=torch.rand(8, 3)))
        >>> index, graph = data.pyramid[0]
        >>> len(index), graph.num_nodes
        (2, 8)
    """

    index: Tensor  # type: ignore[assignment]
    graph: Graph


class PyramidData(FieldData):
    """``Data`` that holds levels as flat tensors, which PyG batches, moves and pins.

    It takes the arguments of ``Data``.

    Example:
        >>> data = Pyramid([nn.CoverageSample()])(Data(pos=torch.rand(8, 3)))
        >>> isinstance(data, PyramidData)
        True
    """

    @property
    def pyramid(self) -> list[Level]:
        """The levels, finest first. They are refused if the points were shuffled or cropped."""
        levels = []
        pos = self.pos
        batch = None if self.batch is None else self.batch.long()
        for level in range(self._count_levels()):
            index = self[_key(level, "index")] if level else self._check_points()
            parts = self._load_graph(level, pos=copied(pos), batch=copied(batch))
            levels.append(Level(index, from_parts(parts)))
            pos = pos[index]
            batch = None if batch is None else batch[index]
        return levels

    @property
    def pyramid_tables(self) -> list[tuple[Tensor, Tensor]]:
        """The :func:`reconstruction_weights` of each level, if the pyramid was made with them."""
        levels = [level for level in range(self._count_levels()) if _key(level, "sources") in self]
        if levels:
            self._check_points()
        return [(self[_key(level, "sources")], self[_key(level, "shares")]) for level in levels]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if is_legacy_load_active():
            return
        # A dataset joins its items without shifting their numbers, and reads them one by one.
        numbers = getattr(self, _key(0, "numbers"), None)
        if numbers is not None and torch.equal(numbers, arange_like(len(numbers), numbers)):
            self._check_graphs()

    def _check_graphs(self) -> None:
        for level in range(self._count_levels()):
            check_stored_graph(self._load_graph(level))

    def _check_points(self) -> Tensor:
        """Check that the points are those of the first level, and return its samples."""
        index = self[_key(0, "index")]
        if _key(0, "numbers") not in self:  # It was stored before 0.4.0.
            checks.require(len(self.pos) == len(self[_key(0, "order")]), OTHER_POINTS)
            self._check_graphs()
            return index
        csr = csr_of(from_parts(self._load_graph(0))).csr
        witnesses = self[_key(0, "numbers")], self[_key(0, "locality")]
        return valid_level(index, list(csr), self.pos.detach(), *witnesses)

    def _count_levels(self) -> int:
        count = 0
        while _key(count, "index") in self:
            count += 1
        return count

    def _store_level(self, level: int, index: Tensor, graph: Graph) -> None:
        """Store lengths in place of pointers, since lengths can be batched by joining them."""
        csr, weight = csr_of(graph)
        self[_key(level, "index")] = index
        self[_key(level, "order")] = csr.perm
        self[_key(level, "sizes")] = csr.ptr.diff()
        self[_key(level, "lengths")] = csr.rowptr.diff()
        edges = {_key(level, "col"): csr.col, _key(level, "weight"): weight}
        if has_given_edges(graph):
            edges[_key(level, "place")] = graph._places()
        self[_key(level, "edges")] = edges
        if level == 0:
            self[_key(0, "numbers")] = arange_like(graph.num_nodes, index)
            self[_key(0, "locality")] = measure_locality(csr, self.pos.detach())

    def _store_table(self, level: int, sources: Tensor, weight: Tensor) -> None:
        self[_key(level, "sources")] = sources
        self[_key(level, "shares")] = weight

    def _load_graph(self, level: int, **others: Tensor | None) -> dict[str, Tensor]:
        edges = self._store.get(_key(level, "edges"), self._store)  # Up to 0.3.0 they lay outside.
        csr = CSR(
            perm=self[_key(level, "order")],
            ptr=counts2ptr(self[_key(level, "sizes")]),
            rowptr=counts2ptr(self[_key(level, "lengths")]),
            col=edges[_key(level, "col")].int(),
        )
        place = edges.get(_key(level, "place"))
        return named_parts(csr, weight=edges[_key(level, "weight")], place=place, **others)

    def __inc__(self, key: str, value: Any, *args: Any, **kwargs: Any) -> Any:
        found = _KEY.fullmatch(key)
        if found is None:
            return super().__inc__(key, value, *args, **kwargs)
        level, part = found.groups()
        if part == "place":
            return len(value)
        return len(self[_key(int(level), _NUMBERED[part])]) if part in _NUMBERED else 0


# A pickled Data holds the last three.
torch.serialization.add_safe_globals([PyramidData, GlobalStorage, DataEdgeAttr, DataTensorAttr])


def _check_data(data: Any) -> None:
    if not isinstance(data, Data):
        raise TypeError(f"data must be a Data or a Batch of them, got {type(data).__name__}")
    if data.pos is None:
        raise ValueError("data must have pos")


def _check_sampler(sampler: object, name: str) -> None:
    if not callable(sampler):
        raise TypeError(f"{name} must be callable, got {type(sampler).__name__}")


def _widen_index(index: Tensor) -> Tensor:
    """Return integers as int64: torch takes uint8 for a mask, and batching overflows int16."""
    return index if index.dtype == torch.bool else index.long()


def _copy_without(data: Data, *names: str) -> Data:
    """Make a shallow copy without ``names`` and without any levels."""
    data = copy.copy(data)
    for key in list(data.keys()):
        if key in names or _KEY.fullmatch(key):
            del data[key]
    return data


def _get_shape(matrix: Any) -> tuple[int, ...]:
    """Return the first two sizes of a tensor, an array or torch-sparse's ``SparseTensor``."""
    return tuple(matrix.shape if hasattr(matrix, "shape") else matrix.sizes())[:2]


def _cut_matrix(matrix: Any, index: Tensor) -> Any:
    """Return the rows and the columns ``index`` of a dense or sparse adjacency matrix."""
    if not isinstance(matrix, Tensor) or matrix.layout == torch.strided:
        return matrix[index][:, index]
    kept = matrix.to_sparse_coo().index_select(0, index).index_select(1, index)
    return kept.coalesce().to_sparse(layout=matrix.layout)


def _keep_nodes(data: Data, index: Tensor) -> Data:
    """Copy ``data`` with only the nodes ``index``, and the edges and faces among them."""
    result = _copy_without(data, "face", "ptr", *_MATRICES).subgraph(index)
    square = len(data.pos), len(data.pos)
    for name in _MATRICES:
        if name in data:
            if isinstance(data, Batch) or _get_shape(data[name]) != square:
                raise ValueError(
                    f"Sample cuts {name} only as the square matrix of one Data; "
                    f"sample before batching, or delete {name} first"
                )
            result[name] = _cut_matrix(data[name], index)
    if "face" in data:
        place = index.new_full((len(data.pos),), -1)
        place[index] = torch.arange(len(index), device=index.device)
        corners = place[data.face.long()]
        result.face = corners[:, (corners >= 0).all(0)]
    if "ptr" in data:
        ptr = torch.searchsorted(index, data.ptr)
        for key in data.keys():  # noqa: SIM118
            if key.endswith("ptr") and torch.equal(data[key], data.ptr):
                result[key] = ptr
    return result


def _copy_private(source: Data, target: Data) -> None:
    """Copy the attributes whose names begin with "_", which PyG keeps apart."""
    for name, value in vars(source._store).items():
        if name != "_cached_attr":  # PyG's note of which attributes belong to nodes and edges.
            vars(target._store).setdefault(name, value)


def _rebatch(parts: list[Data], whole: Data) -> Batch:
    """Batch ``parts`` so that they can be split again, and add what was set on ``whole``."""
    batch = Batch.from_data_list(parts)
    for key, value in whole:
        batch[key] = value
    _copy_private(whole, batch)
    return batch


class Sample(BaseTransform):
    """Keep the nodes that ``sampler(pos, batch)`` picks, with all their attributes.

    The edges and faces among the kept nodes are renumbered, also in ``adj`` and ``adj_t``. The
    others, and the levels of an earlier :class:`Pyramid`, are removed.

    Args:
        sampler: Returns the indices to keep, as ``nn.CoverageSample()`` does.

    Example:
        >>> Sample(nn.CoverageSample())(Data(pos=torch.rand(8, 3)))
        Data(pos=[2, 3])
    """

    def __init__(self, sampler: Sampler) -> None:
        _check_sampler(sampler, "sampler")
        self.sampler = sampler

    def forward(self, data: Data) -> Data:
        """Return a copy with only the sampled nodes.

        Args:
            data: A ``Data`` or a ``Batch`` that has ``pos``.
        """
        _check_data(data)
        index = _widen_index(self.sampler(data.pos, data.batch))
        result = _keep_nodes(data, index)
        if not isinstance(data, Batch) or "ptr" not in data:
            return result
        index_of_part = index.tensor_split(result.ptr[1:-1].cpu())
        parts = []
        for part, kept, start in zip(data.to_data_list(), index_of_part, data.ptr, strict=False):
            parts.append(_keep_nodes(part, kept - start))
        return _rebatch(parts, result)

    def __repr__(self) -> str:
        return f"Sample({self.sampler!r})"


def _make_given_graph(data: Data, pos: Tensor) -> Graph:
    if data.edge_index is None:
        raise ValueError(
            "with edges=True, data must have edge_index; "
            "torch_geometric.transforms.FaceToEdge makes it from faces"
        )
    return Graph(data.edge_index, pos=pos, batch=data.batch)


class Pyramid(BaseTransform):
    """Attach ``data.pyramid``: a :class:`Level` for each of ``samplers``, finest first.

    Each is called as ``sampler(pos, batch, graph=graph)`` on the samples of the one
    before. The result is a :class:`PyramidData`, from which a subclass of ``Data`` has to derive.

    Args:
        samplers: A sampler for each level, such as ``nn.CoverageSample()``.
        edges: Follow ``data.edge_index``, with the weight 1 on each edge, and :func:`coarsen` it
            from level to level. Otherwise each level has the adaptive graph of its points.
        tables: Also attach ``data.pyramid_tables``, the :func:`reconstruction_weights` of each
            level.
        k: The number of sources in a row of those tables.
        order: The order of their solve.

    Example:
        >>> data = Pyramid([nn.CoverageSample()])(Data(pos=torch.rand(8, 3)))
        >>> len(data.pyramid)
        1
    """

    edges = tables = False  # For a pickle of release 0.3.0 or earlier.

    def __init__(
        self,
        samplers: Sequence[Sampler],
        *,
        edges: bool = False,
        tables: bool = False,
        k: int = 16,
        order: int = 2,
    ) -> None:
        if not isinstance(samplers, Iterable):
            raise TypeError(f"samplers must be a sequence, got {type(samplers).__name__}")
        self.samplers = list(samplers)
        for sampler in self.samplers:
            _check_sampler(sampler, "each of samplers")
        check_table_options(k, order)
        self.edges = edges
        self.tables = tables
        self.k = k
        self.order = order

    def forward(self, data: Data) -> Data:
        """Return a copy that holds the levels.

        Args:
            data: A ``Data`` or a ``Batch`` that has ``pos``.
        """
        _check_data(data)
        if isinstance(data, Batch):
            parts = [self(part) for part in data.to_data_list()]
            return _rebatch(parts, _copy_without(data))
        if type(data) not in (Data, FieldData) and not isinstance(data, PyramidData):
            raise TypeError(f"{type(data).__name__} must derive from PyramidData to hold levels")
        data = _copy_without(data)
        result = data
        if not isinstance(data, PyramidData):
            result = PyramidData.from_dict(data.to_dict())
            _copy_private(data, result)
        pos = data.pos.detach()
        batch = data.batch
        finer = None
        for level, sampler in enumerate(self.samplers):
            if not self.edges:
                graph = build_graph(pos, batch)
            else:
                graph = _make_given_graph(data, pos) if finer is None else coarsen(*finer)
            index = _widen_index(sampler(pos, batch, graph=graph if self.edges else offer(graph)))
            finer = Level(index, graph)
            result._store_level(level, index, graph)
            if self.tables:
                table = reconstruction_weights(index, graph, self.k, order=self.order)
                result._store_table(level, *table)
            pos = pos[index]
            batch = None if batch is None else batch[index]
        return result

    def __repr__(self) -> str:
        edges = ", edges=True" if self.edges else ""
        tables = f", tables=True, k={self.k}, order={self.order}" if self.tables else ""
        return f"Pyramid({self.samplers!r}{edges}{tables})"
