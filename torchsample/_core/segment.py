"""Sums, extremes and ranks over ranges of rows, in a fixed order and without waiting."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from .layout import CSR, SortedPoints, hash31

_CHUNK = 256


def arange_like(stop: int, like: Tensor) -> Tensor:
    return torch.arange(stop, device=like.device)


def counts2ptr(sizes: Tensor) -> Tensor:
    return pad(sizes.cumsum(0), (1, 0))


def ptr2index(ptr: Tensor, count: int) -> Tensor:
    """Return the range of ``ptr`` that each of ``count`` rows lies in."""
    if torch.compiler.is_compiling():  # torch 2.8 cannot export a slice of unknown size.
        return torch.searchsorted(ptr, arange_like(count, ptr), right=True) - 1
    return torch.searchsorted(ptr[1:].contiguous(), arange_like(count, ptr), right=True)


def invert_perm(perm: Tensor) -> Tensor:
    return torch.empty_like(perm).scatter_(0, perm, arange_like(perm.shape[0], perm))


def segment_reduce(values: Tensor, ptr: Tensor, how: str = "sum") -> Tensor:
    """Reduce each range of ``ptr``. It suits short ranges, since a GPU gives each one thread."""
    initial = {"sum": 0.0, "max": -torch.inf, "min": torch.inf}[how]
    if values.numel() == 0:
        return values.new_full((len(ptr) - 1, *values.shape[1:]), initial)
    if values.ndim == 1:  # CUDA would give each range of a vector a whole block of threads.
        return segment_reduce(values[:, None], ptr, how)[:, 0]
    return torch.segment_reduce(values, how, offsets=ptr, unsafe=True, initial=initial)


def spmm(csr: CSR, weight: Tensor, values: Tensor) -> Tensor:
    """Multiply the adjacency matrix by ``values`` [N, C], with no array of a row for each edge."""
    starts = csr.rowptr[:-1]
    return embedding_bag(csr.col, values, starts, mode="sum", per_sample_weights=weight)


class CloudReducer:
    """Reductions over long ranges, in two stages so that one large cloud fills a device."""

    def __init__(self, ptr: Tensor, count: int) -> None:
        self.of_row = ptr2index(ptr, count)
        self._chunks = counts2ptr((ptr.diff() + _CHUNK - 1) // _CHUNK)
        max_chunks = count // _CHUNK + len(ptr)
        cloud = ptr2index(self._chunks, max_chunks)
        starts = ptr[cloud] + (arange_like(max_chunks, ptr) - self._chunks[cloud]) * _CHUNK
        self._rows = starts.clamp(max=count)

    def reduce(self, values: Tensor, how: str = "sum") -> Tensor:
        return segment_reduce(segment_reduce(values, self._rows, how), self._chunks, how)


def lexsort(*keys: Tensor) -> Tensor:
    """Return a stable order by the first key, then the second and so on."""
    perm = keys[-1].argsort(stable=True)
    for key in reversed(keys[:-1]):
        perm = perm[key[perm].argsort(stable=True)]
    return perm


def tie_hashes(layout: CSR | SortedPoints, seed: int | Tensor = 0) -> Tensor:
    """Return, for each row, a hash of the point's index within its cloud."""
    perm, ptr = layout.perm, layout.ptr
    if len(ptr) > 2:
        cloud = ptr2index(ptr, len(perm))
        by_cloud_and_index = (cloud * len(perm) + perm).argsort()
        perm = invert_perm(by_cloud_and_index) - ptr[cloud]
    return hash31(perm ^ seed)


def edge_rows(csr: CSR) -> Tensor:
    return ptr2index(csr.rowptr, csr.col.shape[0])


def point_clouds(csr: CSR) -> Tensor:
    """Return for each point, in the caller's order, its cloud's place among those listed."""
    return ptr2index(csr.ptr, csr.perm.shape[0])[invert_perm(csr.perm)]


def keep_edges(csr: CSR, weight: Tensor, kept: Tensor) -> tuple[CSR, Tensor]:
    edges = kept.nonzero()[:, 0]
    rowptr = torch.searchsorted(edges, csr.rowptr)
    return csr._replace(rowptr=rowptr, col=csr.col[edges]), weight[edges]


def bounds_of_groups(points: Tensor, group: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """Return the lower and the upper corner of each group's box."""
    target = group[:, None].expand_as(points)
    empty = points.new_zeros(groups, points.shape[1])
    return (
        empty.scatter_reduce(0, target, points, "amin", include_self=False),
        empty.scatter_reduce(0, target, points, "amax", include_self=False),
    )


def cloud_ids(perm: Tensor, ptr: Tensor, batch: Tensor | None) -> Tensor:
    """Return the id of each cloud. An empty one repeats the id before it, or has -1."""
    if batch is None or len(perm) == 0:
        return torch.zeros_like(ptr[1:])
    return batch[perm[ptr[1:] - 1]].where(ptr[1:] > 0, -1)


def endpoints(csr: CSR) -> tuple[Tensor, Tensor]:
    """Return the caller's indices at both ends of each stored edge."""
    return csr.perm[edge_rows(csr)], csr.perm[csr.col.long()]


class RowSums:
    """Gives each row the sum over its cloud, in operations that autograd and the compiler follow.

    There are two stages, so that the atomic additions of a device do not all meet in one place.
    """

    def __init__(self, ptr: Tensor, count: int) -> None:
        rows = arange_like(count, ptr)
        self._cloud_start = ptr[ptr2index(ptr, count)]
        self._chunk_start = rows - (rows - self._cloud_start) % _CHUNK
        # A chunk's sum goes on to its cloud's first row. The other rows hold a zero, and keep it.
        self._second_target = self._cloud_start.where(self._chunk_start == rows, rows)

    def __call__(self, values: Tensor) -> Tensor:
        zeros = torch.zeros_like(values)
        chunk_sums = zeros.index_add(0, self._chunk_start, values)
        cloud_sums = zeros.index_add(0, self._second_target, chunk_sums)
        return cloud_sums.index_select(0, self._cloud_start)
