"""Move each sample to the centre of the points that it serves."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...._core.constants import CELL_HOPS
from ...._core.layout import CSR
from ... import aten
from ..helpers import INF, LAST, edge_range, lower_bound, own_items, position, squared_distance
from ..launch import Unsupported, Value, block, falls_back_on, launch

_STAY = 1 - 1e-9


@triton.jit(do_not_specialize=["count"])
def _join(
    points: Value,
    rowptr: Value,
    col: Value,
    before: Value,
    after: Value,
    count: Value,
    from_mask: tl.constexpr,
    size: tl.constexpr,
) -> None:
    """A cell is named by the row of its sample, and LAST is none."""
    row = own_items(size)
    on = row < count
    own = tl.load(before + row, on, other=0)
    if from_mask:
        own = tl.where(own != 0, row, LAST).to(tl.int32)
    x, y, z = position(points, row, on)
    edge, stop = edge_range(rowptr, row, on & (own == LAST))
    least, left = tl.full((size,), INF, tl.float64), tl.max(stop - edge, 0)
    while left > 0:
        other = tl.load(col + edge, edge < stop, other=0)
        cell = tl.load(before + other, edge < stop, other=0)
        if from_mask:
            cell = tl.where(cell != 0, other, LAST)
        offered = (edge < stop) & (cell < LAST)
        distance = squared_distance(points, cell, offered, x, y, z)
        closer = offered & ((distance < least) | ((distance == least) & (cell < own)))
        own, least = tl.where(closer, cell, own), tl.where(closer, distance, least)
        edge, left = edge + 1, left - 1
    tl.store(after + row, own, on)


@triton.jit(do_not_specialize=["count"])
def _centre(
    points: Value,
    cells: Value,
    members: Value,
    sample_rows: Value,
    moved: Value,
    count: Value,
    stay: tl.constexpr,
    size: tl.constexpr,
) -> None:
    """``members`` lists the rows by their ``cells``."""
    cell = own_items(size)
    ends = lower_bound(cells, count, cell[:, None] + tl.arange(0, 2)[None, :])
    start, stop = tl.min(ends, 1), tl.max(ends, 1)
    row = cell
    if sample_rows is not None:
        row = tl.load(sample_rows + cell, start < stop, other=0).to(tl.int64)
    x, y, z = position(points, row, start < stop)
    a = tl.zeros((size,), tl.float64)
    b, c, done, longest = a, a, 0, tl.max(stop - start, 0)
    while done < longest:
        on = start + done < stop
        u, v, w = position(points, tl.load(members + start + done, on, other=0), on)
        a, b, c = (
            a + tl.where(on, u - x, 0.0),
            b + tl.where(on, v - y, 0.0),
            c + tl.where(on, w - z, 0.0),
        )
        done += 1
    number = tl.maximum(stop - start, 1)
    a, b, c = a / number, b / number, c / number
    # A sample stays where another point is only as central.
    best, least, done = row, (a * a + b * b + c * c) * tl.full((), stay, tl.float64), 0
    while done < longest:
        on = start + done < stop
        member = tl.load(members + start + done, on, other=0)
        u, v, w = position(points, member, on)
        u, v, w = u - x - a, v - y - b, w - z - c
        closer = on & (u * u + v * v + w * w < least)
        best, least = tl.where(closer, member, best), tl.where(closer, u * u + v * v + w * w, least)
        done += 1
    tl.store(moved + best, start < stop, start < stop)


def move_to_centres(
    points: Tensor, cell: Tensor, sample_rows: Tensor | None, stay: float, moved: Tensor
) -> Tensor:
    """Mark the most central row of each cell in the empty mask ``moved``, and return that.

    A ``cell`` is named by a place in ``sample_rows``, or without those by the row of its sample.
    That sample stays unless another's squared distance to the mean is below ``stay`` times its own.
    """
    size = block(128)
    grid = (triton.cdiv(len(cell if sample_rows is None else sample_rows), size),)
    cells, members = cell.sort(stable=True)
    launch(
        _centre, grid, points, cells, members, sample_rows, moved, len(cell), stay=stay, size=size
    )
    return moved


@falls_back_on(aten.lloyd_step)
def lloyd_step(csr: CSR, points: Tensor, picked: Tensor) -> Any:
    if points.shape[1] != 3:
        raise Unsupported("the points have more than three dimensions")
    count = len(picked)
    cell = picked
    points = points.contiguous()
    grid = (triton.cdiv(count, 128),)
    for hop in range(CELL_HOPS):
        before = cell
        cell = torch.empty_like(picked, dtype=torch.int32)
        launch(
            _join,
            grid,
            points,
            csr.rowptr,
            csr.col,
            before,
            cell,
            count,
            from_mask=hop == 0,
            size=128,
        )
    return move_to_centres(points, cell, None, _STAY, torch.zeros_like(picked))
