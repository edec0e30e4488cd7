"""Search for each target's nearest sources, and weigh them.

A *table* is the list of these sources, followed by one or more sets of weights. The positions
count as constants here; ``derivatives`` changes that.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import checks
from ..._core.layout import SortedPoints, Variogram
from ..._core.ops import indices_like, operation, unknown_size
from ..._core.splines import LEVELS
from ..._kernels import kernels_for
from ...graph.backends import match_clouds
from ...graph.limits import cap_by_largest_cloud, check_fits
from ...graph.sorting import sorted_checked

VARIOGRAMS = {"kriging": Variogram(1.0, 0.05), "inverse_distance": Variogram(0.0, 0.0)}
NO_SOURCE = "pos_x must have at least one point in each cloud of pos_y"
_MOST_SOURCES = 512


class Clouds(NamedTuple):
    """The sources x and the targets y of a call, and what is known of their clouds."""

    pos_x: Tensor
    pos_y: Tensor
    batch_x: Tensor | None
    batch_y: Tensor | None
    batch_size: int | None = None
    has_sources: bool = False  # That each cloud has one. It saves a check, which would wait.


def _fake_interpolation(
    pos_x: Tensor, pos_y: Tensor, batch_x: Any, batch_y: Any, k: int, powers: list[float],
    nuggets: list[float], exact: bool, double: bool, batch_size: Any = None,
    has_sources: bool = False, trim: bool = False,
) -> list[Tensor]:  # fmt: skip
    shape = pos_y.shape[0], unknown_size() if trim else k
    dtype = torch.float64 if double else torch.float32
    return [indices_like(pos_y, *shape), *(pos_y.new_empty(shape, dtype=dtype) for _ in powers)]


def check_system_size(sources: int) -> None:
    """Refuse a system so large that a single one would keep Ctrl-C waiting."""
    if sources > _MOST_SOURCES:
        raise ValueError(
            f"k must be at most {_MOST_SOURCES} for kriging and splines, whose time grows with "
            f"its cube, got {sources}; lower k, or use weights='inverse_distance'"
        )


def _find_sources(
    x: SortedPoints, y: SortedPoints, cloud_map: Tensor, k: int, has_sources: bool
) -> Tensor:
    neighbors = kernels_for(x.points).knn(x, y, cloud_map, k)
    if not has_sources:
        checks.require(checks.host_view(neighbors)[:, 0].min() >= 0, NO_SOURCE)
    return neighbors


def _widen(index: Tensor, weights: Sequence[Tensor], columns: int) -> list[Tensor]:
    """Fill a table up to so many ``columns``, with the nearest source and the weight 0."""
    if missing := columns - index.shape[1]:
        index = torch.cat([index, index[:, :1].expand(-1, missing)], 1)
        weights = [pad(weight, (0, missing)) for weight in weights]
    return [index, *weights]


@operation("local_interpolation", fake=_fake_interpolation)
def _local_interpolation(
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    k: int,
    powers: list[float],
    nuggets: list[float],
    exact: bool,
    double: bool,
    batch_size: int | None,
    has_sources: bool = False,
    trim: bool = False,
) -> list[Tensor]:
    kernels = kernels_for(pos_x)
    dtype = torch.float64 if double else torch.float32
    x = sorted_checked(pos_x, batch_x, batch_size, ("pos_x", "batch_x"))
    y = sorted_checked(pos_y, batch_y, batch_size, ("pos_y", "batch_y"))
    if len(pos_y) == 0:
        return _fake_interpolation(
            pos_x, pos_y, None, None, k, powers, nuggets, exact, double, None
        )
    checks.require(len(pos_x) > 0, NO_SOURCE)
    cloud_map = match_clouds(x, batch_x, y, batch_y, batch_size)
    sources = cap_by_largest_cloud(k, x)
    columns = sources if trim else k
    check_fits(len(pos_y) * columns * (12 + 4 * len(powers)), pos_y, "lower k")
    if any(powers):
        check_system_size(sources)
    neighbors = _find_sources(x, y, cloud_map, sources, has_sources or batch_y is None)
    weights = []
    for power, nugget in zip(powers, nuggets, strict=True):
        variogram = Variogram(power, nugget, exact)
        # The formula is in `_core/formulas.py`, and its fast form in `_kernels/cpu/kriging.py`.
        index, weight = kernels.interpolation_weights(x, y, neighbors, variogram, dtype)
        weights.append(weight)
    return _widen(index, weights, columns)


def local_interpolation(
    clouds: Clouds, k: int, variograms: Sequence[Variogram], dtype: torch.dtype, trim: bool = False
) -> list[Tensor]:
    """Search once, and return the sources and then their weights under each of ``variograms``.

    With ``trim``, there are no more columns than the largest cloud has sources.
    """
    pos_x, pos_y, batch_x, batch_y, batch_size, has_sources = clouds
    powers = [v.power for v in variograms]
    nuggets = [v.nugget for v in variograms]
    exact = variograms[0].exact
    double = dtype == torch.float64
    return _local_interpolation(
        pos_x.detach(), pos_y.detach(), batch_x, batch_y, k, powers, nuggets, exact, double,
        batch_size, has_sources, trim,
    )  # fmt: skip


def _fake_splines(
    pos_x: Tensor, pos_y: Tensor, batch_x: Any, batch_y: Any, k: int, levels: list[int],
    wanted: Any, double: bool, batch_size: Any = None, has_sources: bool = False,
    trim: bool = False,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    shape = pos_y.shape[0], unknown_size() if trim else k + 1
    dtype = torch.float64 if double else torch.float32
    return indices_like(pos_y, *shape), pos_y.new_empty((len(levels), *shape), dtype=dtype)


@operation("spline_table", fake=_fake_splines)
def spline_table(
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    k: int,
    levels: list[int],
    wanted: Tensor | None,
    double: bool,
    batch_size: int | None,
    has_sources: bool,
    trim: bool,
) -> tuple[Tensor, Tensor]:
    """Do :func:`local_interpolation` for the splines at the places ``levels`` of ``LEVELS``.

    The weights are stacked. The table has one more column, of weight 0, for the source at which
    the others fade out. A level that the mask ``wanted`` leaves out may get zeros.
    """
    kernels = kernels_for(pos_x)
    dtype = torch.float64 if double else torch.float32
    x = sorted_checked(pos_x, batch_x, batch_size, ("pos_x", "batch_x"))
    y = sorted_checked(pos_y, batch_y, batch_size, ("pos_y", "batch_y"))
    if len(pos_y) == 0:
        return _fake_splines(pos_x, pos_y, None, None, 1 if trim else k, levels, None, double)
    checks.require(len(pos_x) > 0, NO_SOURCE)
    cloud_map = match_clouds(x, batch_x, y, batch_y, batch_size)
    sources = cap_by_largest_cloud(k, x)
    columns = (sources if trim else k) + 1
    check_fits(len(pos_y) * columns * (12 + 4 * len(levels)), pos_y, "lower k")
    check_system_size(sources)
    neighbors = _find_sources(x, y, cloud_map, sources + 1, has_sources or batch_y is None)
    solved = levels
    if wanted is not None and kernels.ON_HOST:
        solved = list(compress(levels, wanted.tolist()))
    # The formula is in `_core/splines.py`, and its fast form in `_kernels/cpu/splines.py`.
    index, weights = kernels.spline_tables(x, y, neighbors, [LEVELS[n] for n in solved], dtype)
    if wanted is not None and solved != levels:
        weights = weights.new_zeros(len(levels), *index.shape).index_put_((wanted,), weights)
    index, weights = _widen(index, [weights], columns)
    return index, weights
