"""Transforms for PyG's ``Data`` and ``Batch``, which can run in loader workers."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import BaseTransform

from ._core.layout import CSR, WeightedCSR
from ._core.segment import counts2ptr
from ._core.torch_private import is_legacy_load_active
from .graph import Graph, build_graph
from .graph.graph import assembled, copied, csr_of, named_parts
from .graph.stored import check_stored_graph
from .io.pyg import FieldData

__all__ = ["Level", "Pyramid", "PyramidData", "Sample"]

Sampler = Callable[..., Tensor]
_PREFIX = "pyramid_"  # A level's tensors are stored as "pyramid_<level>_<part>".
_ROW_PARTS = ("index", "order", "col")  # They number points, so batching has to shift them.


def _key(level: int, part: str) -> str:
    return f"{_PREFIX}{level}_{part}"


class Level(NamedTuple):
    """One level of a :class:`Pyramid`: a graph, and the samples that form the next level.

    Args:
        index: The samples among this level's points.
        graph: The adaptive graph of this level's points.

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
        """The levels, finest first."""
        levels = []
        pos = self.pos
        batch = None if self.batch is None else self.batch.long()
        for level in range(self._count_levels()):
            index = self[_key(level, "index")]
            csr, weight = self._load_graph(level)
            levels.append(Level(index, assembled(csr, weight, copied(pos), copied(batch))))
            pos = pos[index]
            batch = None if batch is None else batch[index]
        return levels

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if is_legacy_load_active():
            return
        for level in range(self._count_levels()):
            csr, weight = self._load_graph(level)
            check_stored_graph(named_parts(csr, weight=weight))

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
        self[_key(level, "col")] = csr.col
        self[_key(level, "lengths")] = csr.rowptr.diff()
        self[_key(level, "weight")] = weight

    def _load_graph(self, level: int) -> WeightedCSR:
        csr = CSR(
            perm=self[_key(level, "order")],
            ptr=counts2ptr(self[_key(level, "sizes")]),
            rowptr=counts2ptr(self[_key(level, "lengths")]),
            col=self[_key(level, "col")].int(),
        )
        return WeightedCSR(csr, self[_key(level, "weight")])

    def __inc__(self, key: str, value: Any, *args: Any, **kwargs: Any) -> Any:
        if not key.startswith(_PREFIX):
            return super().__inc__(key, value, *args, **kwargs)
        level, _, name = key.rpartition("_")
        return len(self[f"{level}_order"]) if name in _ROW_PARTS else 0


torch.serialization.add_safe_globals([PyramidData])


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
        if key in names or key.startswith(_PREFIX):
            del data[key]
    return data


def _keep_nodes(data: Data, index: Tensor) -> Data:
    """Copy ``data`` with only the nodes ``index``, and the edges and faces among them."""
    result = _copy_without(data, "face", "adj", "adj_t", "ptr").subgraph(index)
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


def _rebatch(parts: list[Data], whole: Data) -> Batch:
    """Batch ``parts`` so that they can be split again, and add what was set on ``whole``."""
    batch = Batch.from_data_list(parts)
    for key, value in whole:
        batch[key] = value
    return batch


class Sample(BaseTransform):
    """Keep the nodes that ``sampler(pos, batch)`` picks, with all their attributes.

    Edges and faces among the kept nodes are renumbered. The others, sparse adjacency
    matrices and the levels of an earlier :class:`Pyramid` are removed.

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


class Pyramid(BaseTransform):
    """Attach ``data.pyramid``: a :class:`Level` for each of ``samplers``, finest first.

    Each is called as ``sampler(pos, batch, graph=graph)`` on the samples of the one
    before, with their adaptive graph. The result is a :class:`PyramidData`, from which a
    subclass of ``Data`` has to derive.

    Args:
        samplers: A sampler for each level, such as ``nn.CoverageSample()``.

    Example:
        >>> data = Pyramid([nn.CoverageSample()])(Data(pos=torch.rand(8, 3)))
        >>> len(data.pyramid)
        1
    """

    def __init__(self, samplers: Sequence[Sampler]) -> None:
        if not isinstance(samplers, Iterable):
            raise TypeError(f"samplers must be a sequence, got {type(samplers).__name__}")
        self.samplers = list(samplers)
        for sampler in self.samplers:
            _check_sampler(sampler, "each of samplers")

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
        result = data if isinstance(data, PyramidData) else PyramidData.from_dict(data.to_dict())
        pos = data.pos.detach()
        batch = data.batch
        for level, sampler in enumerate(self.samplers):
            graph = build_graph(pos, batch)
            index = _widen_index(sampler(pos, batch, graph=graph))
            result._store_level(level, index, graph)
            pos = pos[index]
            batch = None if batch is None else batch[index]
        return result

    def __repr__(self) -> str:
        return f"Pyramid({self.samplers!r})"
