"""The FPS of the extensions in one launch: a program copies its cloud, and picks in registers."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.sync import count_up
from ...aten import fused as plain
from ...fused_interface import Scanned, Spans
from ..cells import load_point
from ..farthest.resident import choose_variant, pick_rows
from ..helpers import LAST
from ..launch import Value, falls_back_on, launch
from .spans import ENDS, LENGTHS, Layout, describe, find_rows, is_finite


@triton.jit
def _copy_cloud(
    pos: Value, points: Value, is_usable: Value, rows: Value, pick: Value, dims: tl.constexpr,
    size: tl.constexpr,
) -> Value:  # fmt: skip
    """Copy a cloud to float64, and return whether it is finite.

    A point that is not usable becomes a copy of the first pick, whose gap is 0 from the beginning.
    """
    row = tl.arange(0, size)
    place = load_point(pos, tl.where(is_usable, row, pick), row < rows, dims)
    finite = is_finite(place[0]) & is_finite(place[1]) & is_finite(place[2])
    for axis in tl.static_range(3):
        tl.store(points + row * 3 + axis, tl.where(finite, place[axis], 0.0), row < rows)
    return tl.min(finite.to(tl.int32), 0) > 0


@triton.jit(
    do_not_specialize=[
        "pos", "bounds", "kind", "count", "clouds", "wanted", "new_ends", "usable", "has_usable",
        "starts", "has_starts", "least_gap",
    ]
)  # fmt: skip
def _pick(
    pos: Value, bounds: Value, kind: Value, count: Value, clouds: Value, wanted: Value,
    new_ends: Value, usable: Value, has_usable: Value, starts: Value, has_starts: Value,
    least_gap: tl.int64, points: Value, rounded: Value, identity: Value, out: Value, sound: Value,
    dims: tl.constexpr, size: tl.constexpr, width: tl.constexpr,
) -> None:  # fmt: skip
    cloud = tl.program_id(0).to(tl.int64)
    start, rows, is_sound = find_rows(Layout(pos, bounds, kind, count, clouds), cloud)
    place, origin = cloud * wanted, start * 0
    if kind == ENDS:
        place, origin = tl.load(new_ends + cloud - 1, cloud > 0, other=0), start
        wanted = (tl.load(new_ends + cloud) - place).to(tl.int32)
    points, rounded, picks = points + start * 3, rounded + start * 3, out + place

    row = tl.arange(0, size)
    is_usable = tl.load(usable + start + row, (has_usable > 0) & (row < rows), other=1) != 0
    filler = tl.min(tl.where(is_usable & (row < rows), row, LAST), 0)
    filler = tl.where(filler < LAST, filler, 0)
    pick = (tl.load(starts + cloud, has_starts > 0, other=0) % tl.maximum(rows, 1)).to(tl.int32)
    is_sound &= _copy_cloud(pos + start * dims, points, is_usable, rows, pick, dims, size)
    tl.store(sound + cloud, is_sound)
    tl.debug_barrier()

    taken = tl.minimum(wanted, rows)
    if taken > 0:
        taken = pick_rows(
            points, identity, rounded, picks, rows, pick, taken, least_gap, size, width
        )
    filled = tl.where(kind == LENGTHS, rows, wanted)
    first = 0
    while first < wanted:
        column = first + row
        tl.debug_barrier()
        index = tl.where(column < taken, tl.load(picks + column, column < taken, other=0), filler)
        tl.debug_barrier()
        tl.store(picks + column, tl.where(column < filled, origin + index, -1), column < wanted)
        first += size


@falls_back_on(plain.scan_farthest)
def scan_farthest(
    x: Spans, largest: int, count: int, new_ends: Tensor | None = None,
    usable: Tensor | None = None, start: Tensor | None = None, distinct: bool = False,
) -> Scanned | None:  # fmt: skip
    if x.points.dtype == torch.bfloat16:
        x = x._replace(points=x.points.float())
    out = x.points.new_empty((count,) if x.is_flat else (x.clouds, count), dtype=torch.int64)
    sound = out.new_empty(x.clouds, dtype=torch.bool)
    points = out.new_empty(*x.points.shape[:-1], 3, dtype=torch.float64)
    rounded = torch.empty_like(points, dtype=torch.float32)
    variant = choose_variant(largest)
    launch(
        _pick, (x.clouds,), *describe(x, out), x.clouds, count,
        out if new_ends is None else new_ends.contiguous(),
        sound if usable is None else usable.contiguous(), int(usable is not None),
        out if start is None else start.contiguous(), int(start is not None), int(not distinct),
        points, rounded, count_up(variant["size"], out.device), out, sound,
        dims=x.points.shape[-1], **variant,
    )  # fmt: skip
    return Scanned(out, None, sound)
