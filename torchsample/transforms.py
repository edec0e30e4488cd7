"""Transforms for PyG's ``Data`` and ``Batch``, which can run in loader workers."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import BaseTransform

from ._core.layout import CSR, WeightedCSR
from ._core.segment import counts2ptr
from ._core.torch_private import is_legacy_load_active
from .graph import Graph, build_graph
from .graph.graph import assembled, csr_of, named_parts
from .graph.stored import check_stored_graph
from .io.pyg import FieldData

__all__ = ["Level", "Pyramid", "PyramidData", "Sample"]

Sampler = Callable[..., Tensor]
_PREFIX = "pyramid_"


class Level(NamedTuple):
    """The samples ``index`` among the points of ``graph``; the next level's points.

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

    Example:
        >>> data = Pyramid([nn.CoverageSample()])(Data(pos=torch.rand(8, 3)))
        >>> isinstance(data, PyramidData)
        True
    """

    @property
    def pyramid(self) -> list[Level]:
        levels: list[Level] = []
        pos, batch = self.pos, self.batch
        while f"{_PREFIX}{len(levels)}_index" in self:
            index = self[f"{_PREFIX}{len(levels)}_index"]
            csr, weight = self._level(len(levels))
            levels.append(Level(index, assembled(csr, weight, pos, batch)))
            pos = pos[index]
            batch = None if batch is None else batch[index]
        return levels

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if is_legacy_load_active():
            return
        level = 0
        while f"{_PREFIX}{level}_index" in self:
            csr, weight = self._level(level)
            check_stored_graph(named_parts(csr, weight=weight))
            level += 1

    def _level(self, level: int) -> WeightedCSR:
        names = "order", "sizes", "lengths", "col", "weight"
        perm, sizes, lengths, col, weight = (self[f"{_PREFIX}{level}_{name}"] for name in names)
        return WeightedCSR(CSR(perm, counts2ptr(sizes), counts2ptr(lengths), col.int()), weight)

    def __inc__(self, key: str, value: Any, *args: Any, **kwargs: Any) -> Any:
        if not key.startswith(_PREFIX):
            return super().__inc__(key, value, *args, **kwargs)
        level, _, name = key.rpartition("_")
        return len(self[f"{level}_order"]) if name in ("index", "order", "col") else 0


torch.serialization.add_safe_globals([PyramidData])


def _check(data: Any) -> None:
    if not isinstance(data, Data):
        raise TypeError(f"data must be a Data or a Batch of them, got {type(data).__name__}")
    if data.pos is None:
        raise ValueError("data must have pos")


def _without(data: Data, *names: str) -> Data:
    """A shallow copy without ``names`` and without any levels."""
    data = copy.copy(data)
    for key in list(data.keys()):
        if key in names or key.startswith(_PREFIX):
            del data[key]
    return data


def _subset(data: Data, index: Tensor) -> Data:
    result = _without(data, "face", "adj", "adj_t", "ptr").subgraph(index)
    if "face" in data:
        place = index.new_full((len(data.pos),), -1)
        place[index] = torch.arange(len(index), device=index.device)
        result.face = place[data.face][:, (place[data.face] >= 0).all(0)]
    if "ptr" in data:
        ptr = torch.searchsorted(index, data.ptr)
        for key in data.keys():  # noqa: SIM118
            if key.endswith("ptr") and torch.equal(data[key], data.ptr):
                result[key] = ptr
    return result


def _rebatched(parts: list[Data], whole: Data) -> Batch:
    """A batch that can be split again, with whatever was set on ``whole`` after batching."""
    batch = Batch.from_data_list(parts)
    for key, value in whole:
        batch[key] = value
    return batch


class Sample(BaseTransform):
    """Keep the nodes that ``sampler(pos, batch)`` picks, with all their attributes.

    Edges and faces among the kept nodes are renumbered. The others, sparse adjacency
    matrices and the levels of an earlier :class:`Pyramid` are removed.

    Args:
        sampler: Such as ``nn.CoverageSample()``.

    Example:
        >>> Sample(nn.CoverageSample())(Data(pos=torch.rand(8, 3)))
        Data(pos=[2, 3])
    """

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler

    def forward(self, data: Data) -> Data:
        _check(data)
        index = self.sampler(data.pos, data.batch)
        result = _subset(data, index)
        if not isinstance(data, Batch) or "ptr" not in data:
            return result
        own = index.tensor_split(result.ptr[1:-1].cpu())
        parts = zip(data.to_data_list(), own, data.ptr, strict=False)
        return _rebatched([_subset(part, kept - start) for part, kept, start in parts], result)

    def __repr__(self) -> str:
        return f"Sample({self.sampler!r})"


class Pyramid(BaseTransform):
    """Attach ``data.pyramid``: a :class:`Level` for each of ``samplers``, finest first.

    Each is called as ``sampler(pos, batch, graph=graph)`` on the samples of the one
    before, with their adaptive graph. The result is a :class:`PyramidData`, from which a
    subclass of ``Data`` has to derive.

    Args:
        samplers: One for each level.

    Example:
        >>> data = Pyramid([nn.CoverageSample()])(Data(pos=torch.rand(8, 3)))
        >>> len(data.pyramid)
        1
    """

    def __init__(self, samplers: Sequence[Sampler]) -> None:
        self.samplers = list(samplers)

    def forward(self, data: Data) -> Data:
        _check(data)
        if isinstance(data, Batch):
            return _rebatched([self(part) for part in data.to_data_list()], _without(data))
        if type(data) not in (Data, FieldData) and not isinstance(data, PyramidData):
            raise TypeError(f"{type(data).__name__} must derive from PyramidData to hold levels")
        data = _without(data)
        result = data if isinstance(data, PyramidData) else PyramidData.from_dict(data.to_dict())
        pos = data.pos.detach()
        batch = data.batch
        for number, sampler in enumerate(self.samplers):
            graph = build_graph(pos, batch)
            index = sampler(pos, batch, graph=graph)
            perm, ptr, rowptr, col = csr_of(graph).csr
            parts = {"index": index, "order": perm, "sizes": ptr.diff(), "col": col}
            for name, part in {
                **parts,
                "lengths": rowptr.diff(),
                "weight": csr_of(graph).weight,
            }.items():
                result[f"{_PREFIX}{number}_{name}"] = part
            pos = pos[index]
            batch = None if batch is None else batch[index]
        return result

    def __repr__(self) -> str:
        return f"Pyramid({self.samplers!r})"
