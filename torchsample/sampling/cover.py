"""Cover clouds with a given number of samples: in steps at low rates, and no position twice."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import checks
from .._core.layout import CSR, Quota, SortedPoints
from .._core.segment import (
    arange_like,
    counts2ptr,
    edge_rows,
    invert_perm,
    keep_edges,
    lexsort,
    ptr2index,
    tie_hashes,
)
from .._core.sync import uploaded
from .._kernels import fused_kernels_for, kernels_for, may_synchronize
from ..graph.build import NEIGHBORS, connect
from ..reconstruction.assign import grow_cells
from .importance import count_rows, find_candidates
from .inputs import Seed, cap_duplicate_edges, find_longest_row

# A lower rate is reached in steps, each of which keeps a quarter. In one step, a sample would reach
# too few hops on a graph, and most tiles would get no sample at all.
_LOWEST_GRAPH_RATE, _LOWEST_TILE_RATE = 0.08, 0.02
_STEP = 4
_MOST_EDGES = 256  # In a row. Far more than any point of a k-nearest-neighbour graph has.
_FEW_REPEATS = 0.01  # Up to this share of a cloud's picks are replaced; with more it starts over.
_MOST_LONE = 4  # One sample in so many may be a point without edges, while others are left.
_FEWEST_HOPS, _MOST_HOPS = 2, 3  # More cost their cube, and gain nothing.


class Clouds(NamedTuple):
    """Points to cover: along the edges of a graph, or in tiles if there is none."""

    pos: Tensor
    sizes: Tensor  # Of each cloud that `layout` lists, on the host.
    layout: CSR | SortedPoints
    weight: Tensor | None = None  # Of the edges of a CSR.
    # Whether only the edges count. Points at one position, as on the sides of a crack, then differ.
    given_edges: bool = False


def connect_clouds(pos: Tensor, sizes: Tensor, ordered: SortedPoints, dtype: torch.dtype) -> Clouds:
    """Give sorted points their adaptive graph, with weights of ``dtype``."""
    csr, direction, mean = connect(ordered, NEIGHBORS["adaptive"])
    weight = kernels_for(pos).edge_weights(ordered, csr, direction, mean, True, None, None, dtype)
    return Clouds(pos, sizes, csr, weight)


def _cap_hubs(csr: CSR, weight: Tensor) -> tuple[CSR, Tensor]:
    """Keep only the heaviest edges in the row of a hub, such as the centre of a star.

    Each sample beside a hub would otherwise visit all its neighbours, in quadratic time.
    """
    row = edge_rows(csr)
    rank = invert_perm(lexsort(row, -weight)) - csr.rowptr[row]
    return keep_edges(csr, weight, rank < _MOST_EDGES)


def _cover_once(clouds: Clouds, counts: Tensor, seed: Seed) -> Tensor:
    pos, sizes, layout, weight, given_edges = clouds
    kernels = kernels_for(pos)
    if isinstance(layout, SortedPoints):
        picked = kernels.tile_coverage(layout, counts, seed)
    else:
        assert weight is not None
        if not kernels.COVERAGE.caps_rows:
            longest_row = find_longest_row(layout)
            layout, weight = cap_duplicate_edges(layout, weight, pos, longest_row)
            if longest_row > _MOST_EDGES:
                layout, weight = _cap_hubs(layout, weight)
        hops = (sizes / (2 * counts + 2).double()).ceil().long().clamp(_FEWEST_HOPS, _MOST_HOPS)
        picked = kernels.coverage(layout, weight, Quota(counts2ptr(sizes), counts, hops), seed)
        if not given_edges:  # The centre in space of a stretched cell lies at its coarse end.
            picked = kernels.lloyd_step(layout, kernels.sorted_points(layout, pos), picked)
    if given_edges or may_synchronize(pos):  # Then `cover` sees to repeated positions.
        return kernels.mask_to_index(layout.perm, picked, int(counts.sum()))
    distinct = fused_kernels_for(pos).swap_repeats(pos, layout, picked, int(sizes.max()))
    return torch.nonzero_static(distinct, size=int(counts.sum()))[:, 0]


def _has_lone_points(csr: CSR) -> bool:
    """Return whether some point has no edge, or False where the call may not wait to read that."""
    if not may_synchronize(csr.rowptr):
        return False
    rowptr = checks.host_view(csr.rowptr)
    return bool((rowptr[1:] == rowptr[:-1]).any())


def _find_surplus_lone_points(csr: CSR, counts: Tensor) -> Tensor:
    """Mark all but an even choice of the points without edges.

    Nothing covers these, so they would all be picked before a mesh gets its second sample.
    """
    is_lone = csr.rowptr.diff() == 0
    before = counts2ptr(is_lone)
    lone = before[csr.ptr].diff()
    wanted = counts.to(lone.device)
    needed = wanted - (csr.ptr.diff() - lone)
    allowed = ((wanted + 2) // _MOST_LONE).maximum(needed).minimum(lone)
    cloud = ptr2index(csr.ptr, len(is_lone))
    rank = before[:-1] - before[csr.ptr[cloud]]
    is_chosen = rank * allowed[cloud] % lone[cloud].clamp(min=1) < allowed[cloud]
    return (is_lone & ~is_chosen)[invert_perm(csr.perm)]


def _cover_in_steps(clouds: Clouds, counts: Tensor, seed: Seed) -> Tensor:
    csr = clouds.layout
    if clouds.given_edges and isinstance(csr, CSR) and _has_lone_points(csr):
        others = ~_find_surplus_lone_points(csr, counts)
        if not others.all():
            sizes = _count_by_cloud(clouds, others).cpu()
            return _cover_subset(clouds, others.nonzero()[:, 0], sizes, counts, seed)
    lowest_rate = _LOWEST_TILE_RATE if clouds.weight is None else _LOWEST_GRAPH_RATE
    too_few = counts < lowest_rate * clouds.sizes.double()
    if not too_few.any():
        return _cover_once(clouds, counts, seed)
    kept = torch.where(too_few, clouds.sizes // _STEP, counts)
    index = _cover_once(clouds, kept, seed)
    return _cover_subset(clouds, index, kept, counts, seed)


def _find_clouds(clouds: Clouds, index: Tensor) -> Tensor:
    """Return, for the points ``index``, the number of their cloud among those that are listed."""
    perm, ptr = clouds.layout.perm, clouds.layout.ptr
    if len(ptr) == 2:
        return torch.zeros_like(index)
    return torch.searchsorted(ptr[1:].contiguous(), invert_perm(perm)[index], right=True)


def _count_by_cloud(clouds: Clouds, mask: Tensor) -> Tensor:
    """Count the points of ``mask`` in each cloud, on their device."""
    return count_rows(mask[clouds.layout.perm], clouds.layout.ptr)


def _coarsen_clouds(clouds: Clouds, index: Tensor, sizes: Tensor) -> Clouds:
    """Give the points ``index`` the graph of their cells."""
    pos, _, csr, weight, _ = clouds
    assert isinstance(csr, CSR) and weight is not None
    kernels = kernels_for(pos)
    sample_of_row, _ = kernels.sample_map(csr, index)
    cell = grow_cells(csr, weight, sample_of_row)
    coarse, mean, _ = kernels.contract(csr, weight, sample_of_row, cell, len(index))
    return Clouds(pos[index], sizes, coarse, mean, given_edges=True)


def _cover_subset(
    clouds: Clouds, index: Tensor, sizes: Tensor, counts: Tensor, seed: Seed
) -> Tensor:
    """Cover the points ``index``, of which each cloud has ``sizes``, as clouds of their own."""
    if len(index) == 0:
        return index
    if clouds.given_edges:
        return index[_cover_in_steps(_coarsen_clouds(clouds, index, sizes), counts, seed)]
    pos = clouds.pos[index]
    ordered = kernels_for(pos).morton_sort(pos, _find_clouds(clouds, index), len(sizes))
    if len(ordered.ptr) <= len(sizes):  # The empty clouds are not listed.
        counts = counts[sizes > 0]
        sizes = sizes[sizes > 0]
    if clouds.weight is None:
        subset = Clouds(pos, sizes, ordered)
    else:
        subset = connect_clouds(pos, sizes, ordered, clouds.weight.dtype)
    return index[_cover_in_steps(subset, counts, seed)]


def _cover_candidates(
    clouds: Clouds, cloud: Tensor, candidate: Tensor, counts: Tensor, steps: int, seed: Seed
) -> Tensor:
    """Do as :func:`_cover_subset` does in tiles, with masks, and with ``counts`` on the device.

    The points that are no candidates form one more cloud, which gets no samples. A cloud that
    needs fewer than ``steps`` keeps all its candidates in the others.
    """
    kernels = kernels_for(clouds.pos)
    for steps_left in reversed(range(steps)):
        ids = cloud.where(candidate, len(counts))
        ordered = kernels.morton_sort(clouds.pos, ids, len(counts) + 1)
        kept = counts
        if steps_left:
            sizes = ordered.ptr.diff()[:-1]
            kept = torch.where(counts < _LOWEST_TILE_RATE * sizes.double(), sizes // _STEP, counts)
        picked = kernels.tile_coverage(ordered, pad(kept, (0, 1)), seed)
        candidate = torch.empty_like(picked).scatter_(0, ordered.perm, picked)
    return candidate


def _count_steps(sizes: Tensor, counts: Tensor) -> int:
    """Return how many steps it takes to cover these clouds in tiles."""
    steps = 1
    while (counts < _LOWEST_TILE_RATE * sizes.double()).any():
        sizes = sizes // _STEP
        steps += 1
    return steps


def _find_lesser_copies(pos: Tensor, cloud: Tensor, importance: Tensor | None) -> Tensor:
    """Mark all points of a position but the most important one, or the first among equals."""
    kernels = kernels_for(pos)
    if importance is None or may_synchronize(pos):
        repeated = kernels.repeats(pos, cloud)
        if importance is None or not checks.host_view(repeated).any():
            return repeated
    order = importance.double().argsort(descending=True, stable=True)
    repeated = kernels.repeats(pos[order], cloud[order])
    return torch.empty_like(repeated).scatter_(0, order, repeated)


def cover_distinct(clouds: Clouds, counts: Tensor, importance: Tensor | None, seed: Seed) -> Tensor:
    """Cover the distinct positions, thinned first so that their density follows ``importance``."""
    pos = clouds.pos
    cloud = _find_clouds(clouds, arange_like(len(pos), pos))
    if clouds.given_edges:
        repeated = torch.zeros_like(cloud, dtype=torch.bool)
    else:
        repeated = _find_lesser_copies(pos, cloud, importance)
    wanted = counts if pos.is_cpu else uploaded(counts, pos.device)
    sure, candidate = find_candidates(clouds.layout, repeated, importance, wanted, seed)
    missing = wanted - _count_by_cloud(clouds, sure)
    if clouds.weight is None and not may_synchronize(pos):
        steps = _count_steps(clouds.sizes, counts)
        picked = _cover_candidates(clouds, cloud, candidate, missing, steps, seed)
        return torch.nonzero_static(sure | picked, size=int(counts.sum()))[:, 0]
    sizes, missing = torch.stack([_count_by_cloud(clouds, candidate), missing]).cpu()
    index = _cover_subset(clouds, candidate.nonzero()[:, 0], sizes, missing, seed)
    return sure.index_fill(0, index, True).nonzero()[:, 0]


def _replace_repeats(
    clouds: Clouds, counts: Tensor, index: Tensor, repeated: Tensor, seed: Seed
) -> Tensor:
    """Replace the picks that are ``repeated`` positions. A cloud with many starts over."""
    pos, layout = clouds.pos, clouds.layout
    kernels = kernels_for(pos)
    cloud = _find_clouds(clouds, index)
    wasted = torch.bincount(cloud[repeated], minlength=len(counts)).cpu()
    picks_then_all = torch.cat([index, arange_like(len(pos), pos)])
    seen = kernels.repeats(pos[picks_then_all], _find_clouds(clouds, picks_then_all))
    unused = ~seen[len(index) :]
    spare = _count_by_cloud(clouds, unused).cpu()
    starts_over = (wasted > _FEW_REPEATS * counts) | (wasted > spare)
    ranks = tie_hashes(layout, seed).where(unused[layout.perm], -1)
    replacements = kernels.segment_topk(layout.ptr, ranks, wasted.masked_fill(starts_over, 0))
    dropped = repeated | starts_over.to(pos.device)[cloud]
    parts = [index[~dropped], layout.perm[replacements]]
    if starts_over.any():
        parts.append(cover_distinct(clouds, counts.where(starts_over, 0), None, seed))
    return torch.cat(parts).sort().values


def cover(clouds: Clouds, batch: Tensor | None, counts: Tensor, seed: Seed = 0) -> Tensor:
    """Return ``counts`` points of each cloud, ascending. ``counts`` is on the host."""
    pos = clouds.pos
    index = _cover_in_steps(clouds, counts, seed)
    if clouds.given_edges or not may_synchronize(pos):
        return index
    ids = None if batch is None else batch.index_select(0, index)
    repeated = kernels_for(pos).repeats(pos.index_select(0, index), ids)
    if not checks.host_view(repeated).any():
        return index
    return _replace_repeats(clouds, counts, index, repeated, seed)
