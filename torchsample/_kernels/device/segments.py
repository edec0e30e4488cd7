"""Sums, extremes and ranks over ranges of rows, in a fixed order and without waiting."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ..layout import Topology, scramble

_CHUNK = 256


def count_to(stop: int, like: Tensor) -> Tensor:
    return torch.arange(stop, device=like.device)


def offsets(sizes: Tensor) -> Tensor:
    return pad(sizes.cumsum(0), (1, 0))


def owners(ptr: Tensor, count: int) -> Tensor:
    """The range of ``ptr`` that each of ``count`` rows lies in."""
    return torch.searchsorted(ptr[1:].contiguous(), count_to(count, ptr), right=True)


def inverted(order: Tensor) -> Tensor:
    return torch.empty_like(order).scatter_(0, order, count_to(order.shape[0], order))


def reduce_ranges(values: Tensor, ptr: Tensor, how: str = "sum") -> Tensor:
    """For short ranges: a device gives each one thread."""
    initial = {"sum": 0.0, "max": -torch.inf, "min": torch.inf}[how]
    if values.numel() == 0:
        return values.new_full((len(ptr) - 1, *values.shape[1:]), initial)
    return torch.segment_reduce(values, how, offsets=ptr, unsafe=True, initial=initial)


def neighbour_sums(topology: Topology, weight: Tensor, values: Tensor) -> Tensor:
    """A times ``values`` [N, C], with no array of one row per edge."""
    starts = topology.rowptr[:-1]
    return embedding_bag(topology.col, values, starts, mode="sum", per_sample_weights=weight)


class Clouds:
    """Reductions over long ranges, in two stages so that one large cloud fills a device."""

    def __init__(self, ptr: Tensor, count: int) -> None:
        self.of_row = owners(ptr, count)
        self._chunks = offsets((ptr.diff() + _CHUNK - 1) // _CHUNK)
        most = count // _CHUNK + len(ptr)
        cloud = owners(self._chunks, most)
        starts = ptr[cloud] + (count_to(most, ptr) - self._chunks[cloud]) * _CHUNK
        self._rows = starts.clamp(max=count)

    def reduce(self, values: Tensor, how: str = "sum") -> Tensor:
        return reduce_ranges(reduce_ranges(values, self._rows, how), self._chunks, how)


def sort_by(*keys: Tensor) -> Tensor:
    """A stable order by the first key, then the second and so on."""
    order = keys[-1].argsort(stable=True)
    for key in reversed(keys[:-1]):
        order = order[key[order].argsort(stable=True)]
    return order


def tie_hashes(topology: Topology, salt: int = 0) -> Tensor:
    """Per slot, a hash of the point's index within its cloud."""
    order, ptr = topology.order, topology.ptr
    if len(ptr) > 2:
        cloud = owners(ptr, len(order))
        order = inverted((cloud * len(order) + order).argsort()) - ptr[cloud]
    return scramble(order ^ salt)


def chosen_points(order: Tensor, mask: Tensor) -> Tensor:
    """The caller's indices of the slots in ``mask``, ascending."""
    return torch.empty_like(mask).scatter_(0, order, mask).nonzero()[:, 0]
