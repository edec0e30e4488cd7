"""The one search in clouds that follow one another: padded as (B, N, D), or flat with their ends.

No shape depends on the data, so nothing has to wait. A GPU scans small clouds in one launch. Others
are sorted and searched in a tree. Padded points then form a cloud that no query searches, and
padded queries a cloud without points.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import checks
from .._core.constants import MAX_COORDINATE
from .._core.ops import indices_like, operation
from .._core.segment import arange_like, invert_perm, ptr2index
from .._core.sync import is_asynchronous
from .._kernels import fused_kernels_for, kernels_for
from .._kernels.fused_interface import NO_HOLE, SMALL_CLOUD, Rule, Scanned, Spans
from ..graph.balls import ball_table, shell_table
from ..graph.neighbors import distance_type, nearest_table, table_distances
from ..graph.sorting import is_same_view, reuse_sorts

_NAMES = "points batch queries batch"
Found = tuple[Tensor, Tensor | None]  # Indices, and squared distances if they come at no cost.


class _Flat(NamedTuple):
    x: Tensor
    y: Tensor
    batch_x: Tensor
    batch_y: Tensor
    batch_size: int


def mark_real(lengths: Tensor, size: int) -> Tensor:
    """Return a mask (B, size) of the first ``lengths`` places of each cloud."""
    return arange_like(size, lengths) < lengths[:, None]


def clear_padding(points: Tensor, lengths: Tensor | None) -> Tensor:
    """Replace the padding of (B, N, D), which may hold anything, by zeros."""
    if lengths is None:
        return points
    return points.where(mark_real(lengths, points.shape[1])[..., None], 0)


def check_bounds(x: Spans, name: str) -> None:
    """Check the values of the lengths or the ends, which the caller knows as ``name``."""
    if x.bounds is None:
        return
    size = x.points.shape[-2]
    if x.is_flat:
        ptr = pad(x.bounds, (1, 0))
        sound = (ptr.diff() >= 0).all() & (ptr[-1] == size)
        checks.require(sound, f"{name} must ascend, and end at the number of points")
    else:
        checks.require(
            (x.bounds.clamp(0, size) == x.bounds).all(), f"{name} must lie in [0, {size}]"
        )


def check_scanned(found: Scanned, *sets: tuple[Spans, str, str]) -> None:
    """Check the input of a scan by its flags. Each set comes with the names of its two parts."""
    if is_asynchronous():
        names = ", ".join(name for _, *both in sets for name in both)
        checks.require(found.sound.all(), f"one of {names} is not finite, or out of range")
    elif sets[0][0].points.dtype == torch.float64 or not found.sound.all():  # It has more limits.
        for x, name, bounds_name in sets:
            check_bounds(x, bounds_name)
            points = x.points if x.is_flat else clear_padding(x.points, x.bounds).flatten(0, 1)
            checks.check_cloud_values(points, None, names=(name, ""))


def _number_points(x: Spans, spare: int, skips_bad: bool) -> tuple[Tensor, Tensor]:
    """Return flat points and their clouds. The padding becomes zeros in the cloud ``spare``."""
    points, bounds = x
    if x.is_flat and bounds is not None:
        return points, ptr2index(pad(bounds, (1, 0)), len(points))
    clouds, size, _ = points.shape
    ids = arange_like(clouds, points)[:, None].expand(clouds, size)
    real = None if bounds is None else mark_real(bounds, size)
    if skips_bad:
        finite = (points.abs() <= min(MAX_COORDINATE, torch.finfo(points.dtype).max)).all(2)
        real = finite if real is None else real & finite
    if real is not None and not (real.is_cpu and real.all()):
        points = points.where(real[..., None], 0)
        ids = ids.where(real, spare)
    return points.flatten(0, 1), ids.contiguous().flatten()


def _flatten(x: Spans, y: Spans, skips_bad: bool) -> _Flat:
    points, batch_x = _number_points(x, x.clouds, skips_bad)
    has_spares = not x.is_flat and (skips_bad or x.bounds is not None or y.bounds is not None)
    if not has_spares and all(map(is_same_view, x, y)):  # The search then sorts them only once.
        return _Flat(points, points, batch_x, batch_x, max(x.clouds, 1))
    queries, batch_y = _number_points(y, x.clouds + 1, skips_bad)
    return _Flat(points, queries, batch_x, batch_y, max(x.clouds + 2 * has_spares, 1))


def _search_flat(flat: _Flat, rule: Rule) -> Tensor:
    """Follow a rule in a tree. A short row ends in -1."""
    x, y, batch_x, batch_y, batch_size = flat
    clouds = batch_x, batch_y, batch_size
    k, keep, limit, hole, priority = rule
    if priority is not None:
        order = invert_perm(priority)
        shuffled = flat._replace(x=x[order], batch_x=batch_x[order])
        places = _search_flat(shuffled, rule._replace(priority=None))
        return pad(order, (1, 0), value=-1)[places + 1]
    if keep == "nearest":
        return nearest_table(x, y, k, *clouds, _NAMES)
    if keep == "first" and hole == NO_HOLE:
        return ball_table(x, y, k, limit, *clouds)
    return shell_table(x, y, k, list(hole), limit, keep == "spread", *clouds)


def _search_tree(x: Spans, y: Spans, flat: _Flat, rule: Rule) -> Tensor:
    index = _search_flat(flat, rule)
    if x.is_flat and x.bounds is not None:
        return index.where(index >= 0, ~pad(x.bounds, (1, 0))[flat.batch_y, None])
    starts = arange_like(x.clouds, index)[:, None, None] * x.points.shape[1]
    return (index.unflatten(0, y.points.shape[:2]) - starts).clamp_(min=-1)


def scan_spans(x: Spans, y: Spans, rule: Rule, skips_same: bool = False) -> Scanned | None:
    """Scan the clouds if the device can, and if they are small on average."""
    points, queries = x.points, y.points
    is_small = 0 < points.numel() <= SMALL_CLOUD * x.clouds * points.shape[-1]
    if not (is_small and queries.numel() and points.is_floating_point()):
        return None
    if not queries.is_floating_point() or kernels_for(points).ON_HOST:
        return None
    dtype = distance_type(points, queries)
    x = x._replace(points=points.to(dtype))
    y = y._replace(points=queries.to(dtype))
    return fused_kernels_for(points).scan(x, y, rule, skips_same)


def _search(
    x: Spans, y: Spans, rule: Rule, names: str, skips_bad: bool, flatten: Callable[[], _Flat]
) -> Found:
    """Check the values, and search in the way that suits the clouds."""
    name_x, name_y = names.split()
    found = scan_spans(x, y, rule)
    if found is None:
        check_bounds(x, name_x)
        check_bounds(y, name_y)
        return _search_tree(x, y, flatten(), rule), None
    if not skips_bad:
        check_scanned(found, (x, "points", name_x), (y, "queries", name_y))
    return found.index, found.squares


def measure_neighbors(points: Tensor, queries: Tensor, index: Tensor) -> Tensor:
    """Return the squared distances to ``index`` (B, M, k), with gradients, and 0 where it is -1.

    The padding may hold anything.
    """
    clouds, size, dims = points.shape
    missing = index < 0
    if not points.is_cpu and size > 0:  # This takes fewer operations, and the CPU more time.
        dtype = distance_type(points, queries)
        rows = index.clamp(min=0).flatten(1)[..., None].expand(-1, -1, dims)
        found = points.to(dtype).gather(1, rows).view(*index.shape, dims)
        offsets = (found - queries.to(dtype)[:, :, None]).masked_fill_(missing[..., None], 0)
        return offsets.square().sum(3)
    # A missing neighbour reads an extra first row.
    rows = (index + (arange_like(clouds, index) * size + 1)[:, None, None]).masked_fill(missing, 0)
    x = pad(points.flatten(0, 1), (0, 0, 1, 0))
    y = queries.masked_fill(missing[..., :1], 0).flatten(0, 1)
    return table_distances(x, y, rows.flatten(0, 1)).view(index.shape).masked_fill(missing, 0)


def _measure(points: Tensor, queries: Tensor, index: Tensor) -> Tensor:
    """Do as :func:`measure_neighbors` does for either layout, with infinity in place of 0."""
    if points.ndim == 2:
        return _measure(points[None], queries[None], index[None])[0]
    return measure_neighbors(points, queries, index).masked_fill(index < 0, torch.inf)


def _fake_search(
    points: Tensor, queries: Tensor, k: int, bounds: Any, query_bounds: Any, measure: bool, *_: Any
) -> tuple[Tensor, Tensor]:
    index = indices_like(queries, *queries.shape[:-1], k)
    shape = index.shape if measure else (0,)
    return index, queries.new_empty(shape, dtype=distance_type(points, queries))


@operation("search_spans", fake=_fake_search)
def _search_spans(
    points: Tensor, queries: Tensor, k: int, bounds: Tensor | None, query_bounds: Tensor | None,
    measure: bool, keep: str, limit: float | None, hole: list[float], priority: Tensor | None,
    or_nearest: bool, skips_bad: bool, names: str,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    rule = Rule(k, keep, math.inf if limit is None else limit, (hole[0], hole[1]), priority)
    x = Spans(points, bounds)
    y = Spans(queries, query_bounds)
    flatten = cache(partial(_flatten, x, y, skips_bad))
    with reuse_sorts([]):
        index, squares = _search(x, y, rule, names, skips_bad, flatten)
        first = index[..., :1]
        if or_nearest and not (first.is_cpu and (first >= 0).all()):
            nearest, _ = _search(x, y, Rule(1), names, skips_bad, flatten)
            first.copy_(first.where(first >= 0, nearest))
    if not measure:
        return index, queries.new_empty(0, dtype=distance_type(points, queries))
    return index, _measure(points, queries, index) if squares is None else squares


def search_spans(
    x: Spans, y: Spans, rule: Rule, names: str = "lengths query_lengths", *, measure: bool = False,
    or_nearest: bool = False, skips_bad: bool = False,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """Search the points ``x`` for the queries ``y``, whose shapes the caller has checked.

    Args:
        x: The points.
        y: The queries, in the same layout.
        rule: What a query keeps.
        names: Those of the two bounds, for errors.
        measure: Give squared distances. They have no gradient: see :func:`measure_neighbors`.
        or_nearest: Give an empty ball the nearest point.
        skips_bad: Take a padded position that is not finite for padding, and raise no error.

    Returns:
        The two tables of the kernel ``scan``. Without ``measure``, the second is empty.
    """
    checks.check_device(y.points, "queries", x.points.device)
    limit = None if rule.limit == math.inf else rule.limit
    return _search_spans(
        x.points.detach(), y.points.detach(), rule.k, x.bounds, y.bounds, measure, rule.keep, limit,
        list(rule.hole), rule.priority, or_nearest, skips_bad, names,
    )  # fmt: skip
