"""The weights of local interpolation, for many targets at once."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from ..._core.formulas import local_weights
from ..._core.layout import SortedPoints, Variogram
from ..._core.progress import report
from ..._core.segment import arange_like, invert_perm
from ..._core.splines import Spline, spline_weights
from ..._core.torch_private import allow_func_transforms
from .gather import weighted_scatter

__all__ = ["interpolation_weights", "spline_pullback", "spline_tables"]

_BUDGET = 2**24  # Numbers in one intermediate array.
_KEPT_ARRAYS = 8  # A derivative takes so many times the memory of the formula.


def formula_of(model: Variogram | Spline) -> Callable[..., Tensor]:
    """Return the function from ``offsets`` and ``present`` to the weights."""
    if isinstance(model, Spline):
        return partial(spline_weights, spline=model)
    return partial(local_weights, variogram=model)


def find_present(sources: Tensor) -> Tensor:
    """Mark the sources that are no repeats of their row's first, which stand for missing ones."""
    return (sources != sources[:, :1]) | (arange_like(sources.shape[1], sources) == 0)


def _split_targets(rows: Tensor, dims: int, budget: int) -> Iterator[slice]:
    size = max(budget // (rows.shape[1] ** 2 * dims), 1)
    for start in range(0, len(rows), size):
        report("weights", start / len(rows))
        yield slice(start, start + size)


def _make_tables(
    x: SortedPoints,
    y: SortedPoints,
    neighbors: Tensor,
    models: Sequence[Variogram | Spline],
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    present = neighbors >= 0
    rows = neighbors.where(present, neighbors[:, :1]).long()
    parts = []
    for part in _split_targets(rows, x.points.shape[1], _BUDGET):
        offsets = x.points[rows[part]] - y.points[part, None]
        weights = [formula_of(model)(offsets, present[part]) for model in models]
        parts.append(torch.stack(weights).to(dtype))
    row_of_point = invert_perm(y.perm)
    return x.perm[rows][row_of_point], torch.cat(parts, 1)[:, row_of_point]


def interpolation_weights(
    x: SortedPoints, y: SortedPoints, neighbors: Tensor, variogram: Variogram, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    sources, weights = _make_tables(x, y, neighbors, [variogram], dtype)
    return sources, weights[0]


def spline_tables(
    x: SortedPoints,
    y: SortedPoints,
    neighbors: Tensor,
    splines: Sequence[Spline],
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    return _make_tables(x, y, neighbors, splines, dtype)


def sum_into_points(
    by_offset: Tensor, sources: Tensor, rows: int, scatter: Callable[..., Tensor]
) -> tuple[Tensor, Tensor]:
    """Turn the gradient of ``x[sources] - y[:, None]`` into those of ``x`` and ``y``."""
    source = sources.reshape(-1, 1)
    ones = by_offset.new_ones(source.shape)
    return scatter(by_offset.flatten(0, 1), source, ones, rows), -by_offset.sum(1)


def pull_back(
    x: Tensor, y: Tensor, sources: Tensor, model: Variogram | Spline, gradient: Tensor
) -> tuple[Tensor, Tensor]:
    """Do ``spline_pullback`` for any model, by differentiating its formula piece by piece."""
    by_offset = x.new_empty(*sources.shape, x.shape[1])
    for part in _split_targets(sources, x.shape[1], _BUDGET // _KEPT_ARRAYS):
        formula = partial(formula_of(model), present=find_present(sources[part]))
        with allow_func_transforms():
            pull = torch.func.vjp(formula, x[sources[part]] - y[part, None])[1]
            by_offset[part] = pull(gradient[part].to(x.dtype))[0]
    return sum_into_points(by_offset, sources, len(x), weighted_scatter)


def spline_pullback(
    x: Tensor, y: Tensor, sources: Tensor, spline: Spline, gradient: Tensor
) -> tuple[Tensor, Tensor]:
    return pull_back(x, y, sources, spline, gradient)
