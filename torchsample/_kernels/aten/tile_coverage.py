"""Coverage sampling without a graph: all tiles of a step pick at once.

``_kernels/tiles.py`` describes the method. A tile works in its own frame: from the centre of its
box, and in units of its reach.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.constants import MIN_DIVISOR
from ..._core.formulas import squared_norms
from ..._core.layout import MortonKeys, SortedPoints
from ..._core.progress import report
from ..._core.segment import arange_like, segment_reduce
from ..tiles import COLOURS, PASSES, SHARPNESS, SOFTENING, STAY, TILE, plan_tile_coverage
from .morton import split_heights

_BUDGET = 2**22  # Distances in one intermediate array.
_FAN = 16


class _Tiles(NamedTuple):
    """The second axis of each [T, W] array is a tile's rows, padded with its last one."""

    rows: Tensor  # [T, W]
    place: Tensor  # [T, W, 3]: in the tile's frame.
    low: Tensor  # [T, 3]: the corners of its box.
    high: Tensor
    squared_reach: Tensor  # [T]
    per_reach: Tensor  # [T]
    samples: Tensor  # [T, PASSES + 1], as in the TilePlan.


def _distance_to_higher(windows: Tensor, height: Tensor) -> Tensor:
    """Return how far along its window each split meets a higher one; ``TILE`` if it meets none."""
    found, place = (windows > height[:, None]).max(1)
    return (place + 1).where(found, TILE)


def find_split_heights(ordered: SortedPoints) -> Tensor:
    """Return ``split_heights``, also of points that Triton has sorted."""
    return split_heights(ordered) if isinstance(ordered.tree, MortonKeys) else ordered.tree.heights


def tile_bounds(ordered: SortedPoints) -> Tensor:
    # The node that a split divides reaches to the next higher split on either side.
    height = find_split_heights(ordered)
    before = pad(height.flip(0)[1:], (0, TILE)).unfold(0, TILE, 1)
    after = pad(height[1:], (0, TILE)).unfold(0, TILE, 1)
    size = _distance_to_higher(before, height.flip(0)).flip(0) + _distance_to_higher(after, height)
    return (size > TILE).nonzero()[:, 0]


def _squared_gaps(low: Tensor, high: Tensor, other_low: Tensor, other_high: Tensor) -> Tensor:
    return squared_norms(torch.maximum(other_low - high, low - other_high).clamp(min=0))


def _find_neighbours(tiles: _Tiles, cloud: Tensor) -> tuple[Tensor, Tensor]:
    """Return the pairs (tile, other) of one cloud whose boxes lie within the first one's reach.

    All tiles descend a tree of boxes over runs of tiles. The cloud is a fourth axis of a box.
    """
    ids = cloud[:, None].to(tiles.low.dtype)
    levels = [(torch.cat([tiles.low, ids], 1), torch.cat([tiles.high, ids], 1))]
    while len(levels[-1][0]) > _FAN:
        low, high = levels[-1]
        runs = (arange_like(-(-len(low) // _FAN) + 1, cloud) * _FAN).clamp(max=len(low))
        levels.append((segment_reduce(low, runs, "min"), segment_reduce(high, runs, "max")))
    tile = arange_like(len(cloud), cloud)
    other = torch.zeros_like(tile)
    for low, high in reversed(levels):
        children = other[:, None] * _FAN + arange_like(min(_FAN, len(low)), other)
        exists = children < len(low)
        child_low = low[children.where(exists, 0)]
        child_high = high[children.where(exists, 0)]
        own = tile[:, None]
        gaps = _squared_gaps(
            tiles.low[own], tiles.high[own], child_low[..., :3], child_high[..., :3]
        )
        same_cloud = (child_low[..., 3] <= cloud[own]) & (cloud[own] <= child_high[..., 3])
        pair, child = (exists & same_cloud & (gaps < tiles.squared_reach[own])).nonzero().unbind(1)
        tile = tile[pair]
        other = children[pair, child]
    apart = tile != other
    return tile[apart], other[apart]


def _measure_to_samples(
    tiles: _Tiles, sites: Tensor, tile: Tensor, first: Tensor, last: Tensor, most: int
) -> Iterator[tuple[slice, Tensor]]:
    """Yield, part by part, the squared distances from each ``tile`` to a range of samples.

    A range has at most ``most`` samples. The distances are [pairs, most, W], and are infinite
    beyond the range and for a sample out of reach.
    """
    size = max(_BUDGET // (most * tiles.rows.shape[1]), 1)
    for start in range(0, len(tile), size):
        part = slice(start, start + size)
        own = tile[part, None]
        sample = first[part, None] + arange_like(most, tile)
        site = sites[sample.clamp(max=len(sites) - 1)]
        low, high = tiles.low[own], tiles.high[own]
        in_reach = _squared_gaps(low, high, site, site) <= tiles.squared_reach[own]
        offset = (site - (low + high) / 2) * tiles.per_reach[own, None]
        squares = squared_norms(tiles.place[own] - offset[:, :, None])
        seen = in_reach & (sample < last[part, None])
        yield part, squares.where(seen[..., None], torch.inf)


def _compute_coverage(squares: Tensor, density: Tensor) -> Tensor:
    return (squares * density + SOFTENING) ** -3


def _compute_density(place: Tensor, real: Tensor) -> Tensor:
    size = max(_BUDGET // place.shape[1] ** 2, 1)
    parts = []
    for points, counted in zip(place.split(size), real.split(size), strict=True):
        terms = (1 + SHARPNESS * squared_norms(points[:, :, None] - points[:, None])) ** -2
        parts.append(terms.where(counted[:, None], 0.0).sum(2))
    return torch.cat(parts)


def _pick_samples(
    points: Tensor, tiles: _Tiles, pairs: tuple[Tensor, Tensor], colour: Tensor, tie_mask: Tensor
) -> Tensor:
    """Go through all steps, and return the row of each sample."""
    lane = arange_like(tiles.rows.shape[1], colour)
    real = tiles.rows == tiles.rows[:, :1] + lane
    density = _compute_density(tiles.place, real)
    coverage = torch.zeros_like(density).where(real, torch.inf)
    count, most = torch.stack([tiles.samples[-1, -1], tiles.samples.diff().max()]).tolist()
    rows = lane.new_zeros(count + 1)  # The last one takes the picks of tiles that are full.
    by_colour = []
    for number in range(COLOURS):
        entries = (colour[pairs[0]] == number).nonzero()[:, 0]
        by_colour.append(((colour == number).nonzero()[:, 0], pairs[0][entries], pairs[1][entries]))
    for step in range(PASSES * COLOURS):
        report("samples", step / (PASSES * COLOURS))
        turn, number = divmod(step, COLOURS)
        chosen, tile, other = by_colour[number]
        own_coverage = coverage[chosen]
        # Since this colour's last step, each other tile has finished one pass.
        finished = turn - (colour[other] >= number).long()
        first = tiles.samples[other, finished.clamp(min=0)]
        last = tiles.samples[other, finished + 1]
        for part, squares in _measure_to_samples(tiles, points[rows], tile, first, last, most):
            terms = _compute_coverage(squares, density[tile[part], None]).sum(1)
            starts = torch.searchsorted(tile[part], pad(chosen, (0, 1), value=len(colour)))
            own_coverage += segment_reduce(terms, starts)
        place = tiles.place[chosen]
        own_density = density[chosen]
        ties = (lane ^ tie_mask[chosen, None]).int()
        first_row = tiles.rows[chosen, 0]
        sample = tiles.samples[chosen, turn, None] + arange_like(most, lane)
        wanted = sample < tiles.samples[chosen, turn + 1, None]
        for slot, active in zip(sample.where(wanted, count).T, wanted.T, strict=True):
            # Coverages that differ in their last six bits of float32 count as equal.
            least = (own_coverage.float().view(torch.int32) & -TILE | ties).argmin(1, keepdim=True)
            squares = squared_norms(place - place.take_along_dim(least[..., None], 1))
            terms = _compute_coverage(squares, own_density).scatter_(1, least, torch.inf)
            own_coverage += terms.where(active[:, None], 0.0)
            rows[slot] = (first_row + least[:, 0]).where(active, 0)
        coverage[chosen] = own_coverage
    return rows[:-1]


def _find_cells(
    points: Tensor, tiles: _Tiles, pairs: tuple[Tensor, Tensor], rows: Tensor
) -> Tensor:
    """Return, for each row, the nearest sample within its tile's reach, or ``len(rows)``."""
    own = arange_like(len(tiles.rows), rows)
    tile = torch.cat([own, pairs[0]])
    other = torch.cat([own, pairs[1]])
    first, last = tiles.samples[other, 0], tiles.samples[other, -1]
    most = int((last - first).max())
    # A key holds the bits of a squared distance in float32, and below them the sample.
    keys = torch.full_like(tiles.rows, 2**63 - 1)
    for part, squares in _measure_to_samples(tiles, points[rows], tile, first, last, most):
        least, slot = squares.min(1)
        sample = (first[part, None] + slot).where(least.isfinite(), len(rows))
        found = least.float().view(torch.int32).long() << 32 | sample
        keys.scatter_reduce_(0, tile[part, None].expand_as(found), found, "amin")
    cell = rows.new_empty(len(points))
    cell[tiles.rows] = keys & 2**32 - 1
    cell[rows] = arange_like(len(rows), rows)  # No two samples can then move to one row.
    return cell


def _move_to_centres(points: Tensor, cell: Tensor, rows: Tensor) -> Tensor:
    cell, member = cell.sort(stable=True)
    ptr = torch.searchsorted(cell, arange_like(len(rows) + 1, rows))
    members = int(ptr[-1])
    cell, member = cell[:members], member[:members]
    offset = points[member] - points[rows[cell]]
    mean = segment_reduce(offset, ptr) / ptr.diff()[:, None]
    squares = squared_norms(offset - mean[cell])
    least = segment_reduce(squares, ptr, "min")
    central = member.where(squares == least[cell], len(points))
    moved = rows.scatter_reduce(0, cell, central, "amin", include_self=False)
    return moved.where(least < STAY * squared_norms(mean), rows)


def tile_coverage(ordered: SortedPoints, counts: Tensor, seed: int | Tensor) -> Tensor:
    points = ordered.points
    picked = points.new_zeros(len(points), dtype=torch.bool)
    if not counts.any():
        return picked
    host_bounds = tile_bounds(ordered).cpu()
    ptr = ordered.ptr.cpu().numpy()
    plan = plan_tile_coverage(host_bounds.numpy(), ptr, counts.cpu().numpy(), int(seed))
    bounds, cloud, samples, colour, tie_mask, reach_share = (
        torch.from_numpy(part).to(points.device) for part in plan
    )
    lane = arange_like(int(host_bounds.diff().max()), bounds)
    tile_rows = torch.minimum(bounds[:-1, None] + lane, bounds[1:, None] - 1)
    low, high = points[tile_rows].aminmax(dim=1)
    squared_reach = reach_share * squared_norms(high - low)
    per_reach = squared_reach.clamp(min=MIN_DIVISOR).rsqrt()
    place = (points[tile_rows] - ((low + high) / 2)[:, None]) * per_reach[:, None, None]
    tiles = _Tiles(tile_rows, place, low, high, squared_reach, per_reach, samples)
    pairs = _find_neighbours(tiles, cloud)
    rows = _pick_samples(points, tiles, pairs, colour, tie_mask)
    cell = _find_cells(points, tiles, pairs, rows)
    report("samples", 1.0)
    return picked.index_fill_(0, _move_to_centres(points, cell, rows), True)
