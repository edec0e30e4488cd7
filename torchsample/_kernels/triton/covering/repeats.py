"""Points that share a position: one sort by a hash brings them together."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ... import aten
from ..helpers import own_items
from ..launch import Value, block, falls_back_on, launch


@triton.jit
def _mix(key: Value, bits: Value) -> Value:
    key = (key ^ bits) * 0x2545F4914F6CDD1D
    return key ^ (key >> 29)


@triton.jit
def hash_position(key: Value, pos: Value, point: Value, on: Value, dims: Value) -> Value:
    """Mix the coordinates of some points into their int64 ``key``."""
    axis = 0
    while axis < dims:
        # Adding turns -0 into 0.
        value = tl.load(pos + point * dims + axis, on, other=0).to(tl.float64) + 0.0
        bits = value.to(tl.int64, bitcast=True)
        key = _mix(key, bits ^ (bits >> 32))
        axis += 1
    return key


@triton.jit
def is_same_position(pos: Value, point: Value, other: Value, on: Value, dims: Value) -> Value:
    axis = 0
    while axis < dims:
        on &= tl.load(pos + point * dims + axis, on) == tl.load(pos + other * dims + axis, on)
        axis += 1
    return on


@triton.jit(do_not_specialize=["count"])
def _hash_positions(
    pos: Value, batch: Value, keys: Value, count: Value, dims: Value, size: tl.constexpr
) -> None:
    point = own_items(size)
    on = point < count
    key = tl.zeros((size,), tl.int64)
    if batch is not None:
        key = _mix(key, tl.load(batch + point, on, other=0))
    tl.store(keys + point, hash_position(key, pos, point, on, dims), on)


@triton.jit(do_not_specialize=["count"])
def _mark_repeats(
    pos: Value, batch: Value, keys: Value, order: Value, repeated: Value, count: Value, dims: Value,
    size: tl.constexpr,
) -> None:  # fmt: skip
    """Look back among the points of the same hash, until one has the same position."""
    place = own_items(size)
    on = place < count
    key, point = tl.load(keys + place, on, other=0), tl.load(order + place, on, other=0)
    found = place < 0
    place -= 1
    looking = on & (place >= 0)
    looking &= tl.load(keys + place, looking, other=0) == key
    while tl.max(looking.to(tl.int32), 0) > 0:
        other = tl.load(order + place, looking, other=0)
        same = looking
        if batch is not None:
            same &= tl.load(batch + point) == tl.load(batch + other)
        same = is_same_position(pos, point, other, same, dims)
        found |= same
        place -= 1
        looking &= ~same & (place >= 0)
        looking &= tl.load(keys + place, looking, other=0) == key
    tl.store(repeated + point, found, on)


@falls_back_on(aten.repeats)
def repeats(pos: Tensor, batch: Tensor | None) -> Tensor:
    count, dims = pos.shape
    pos = (pos.float() if pos.dtype == torch.bfloat16 else pos).contiguous()
    batch = None if batch is None else batch.contiguous()
    keys = pos.new_empty(count, dtype=torch.int64)
    repeated = torch.empty_like(keys, dtype=torch.bool)
    size = block(128, 1024)
    grid = (triton.cdiv(count, size),)
    launch(_hash_positions, grid, pos, batch, keys, count, dims, size=size)
    keys, order = keys.sort(stable=True)
    launch(_mark_repeats, grid, pos, batch, keys, order, repeated, count, dims, size=size)
    return repeated
