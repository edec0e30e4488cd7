"""The weights of local interpolation: one small Cholesky solve for each target, 16 at a time."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.constants import FADE_RADIUS, MIN_DIVISOR, MIN_SQUARED_DISTANCE
from ..._core.layout import SortedPoints, Variogram
from ..._jit.compile import Array, aligned, aligned_rows, array, inline, int64, kernel
from ..._jit.simd import (
    any_lane,
    at,
    convert,
    lanes,
    magnitude,
    maximum,
    minimum,
    muladd,
    prefetch,
    put,
    select,
    splat,
    sqrt,
)
from ..._jit.threads import Scratch, run
from .small_systems import (
    LANES,
    SPARE_ROWS,
    TARGETS,
    factorise,
    lies_on_one_source,
    precision_of,
    read,
    split_targets,
    substitute_back,
    take_offsets,
    write,
)
from .splines import spline_pullback, spline_tables

__all__ = ["interpolation_weights", "spline_pullback", "spline_tables"]

_USUAL_SOURCES = 8  # The default of `upsample`, for which the kernel is compiled apart.


class _Batch(NamedTuple):
    """One thread's working memory. The last axis of each is the 16 targets."""

    rows: Array  # int64: the row of each target.
    offsets: Array  # float64 [k, D]
    scaled: Array  # [k, D]
    present: Array  # [k]: 1 or 0.
    distance: Array  # [k]: from a source to the target, in units of their mean.
    own: Array  # [k]: the variogram between a source and the target.
    factor: Array  # [k + 1, k]: the system and its right-hand side.
    weight: Array  # [k]


@inline
def _variogram(distance: Any, power: float) -> Any:
    return distance if power == 1 else distance * sqrt(distance)


@inline
def _inverse_distances(batch: _Batch, k: int, dims: int) -> None:
    nearest = splat(np.inf, batch.offsets, LANES)
    for i in range(k):
        total = splat(0.0, batch.offsets, LANES)
        for d in range(dims):
            total = muladd(
                read(batch.offsets, i * dims + d), read(batch.offsets, i * dims + d), total
            )
        total = maximum(total, MIN_SQUARED_DISTANCE)
        nearest = minimum(nearest, total)
        write(batch.weight, i, convert(nearest / total, batch.weight) * read(batch.present, i))


@inline
def _krige(batch: _Batch, k: int, dims: int, power: float, nugget: float) -> None:
    _, offsets, scaled, present, distance, own, factor, weight = batch
    largest = splat(MIN_DIVISOR, offsets, LANES)
    for item in range(k * dims):
        largest = maximum(largest, magnitude(read(offsets, item)))
    shrink, zero = 1.0 / largest, splat(0.0, own, LANES)
    total = count = zero
    for i in range(k):
        squares = zero
        for d in range(dims):
            value = convert(read(offsets, i * dims + d) * shrink, scaled)
            write(scaled, i * dims + d, value)
            squares = muladd(value, value, squares)
        write(own, i, sqrt(squares))
        total, count = muladd(read(own, i), read(present, i), total), count + read(present, i)
    per_unit = count / select(total > 0.0, total, 1.0)
    for i in range(k):
        write(distance, i, read(own, i) * per_unit)
        write(own, i, _variogram(read(distance, i), power))
        x, y, z = read(scaled, i * dims), read(scaled, i * dims + 1), read(scaled, i * dims + 2)
        for j in range(i):
            dx, dy = x - read(scaled, j * dims), y - read(scaled, j * dims + 1)
            dz = z - read(scaled, j * dims + 2)
            squares = muladd(dz, dz, muladd(dy, dy, dx * dx))
            for d in range(3, dims):
                dx = read(scaled, i * dims + d) - read(scaled, j * dims + d)
                squares = muladd(dx, dx, squares)
            entry = read(own, i) + read(own, j) - _variogram(sqrt(squares) * per_unit, power)
            write(factor, i * k + j, entry * read(present, i))  # The missing ones come last.
        write(factor, i * k + i, 2.0 * read(own, i) + nugget)
        write(factor, k * k + i, read(present, i))
        write(weight, i, zero + nugget)  # No pivot is below that.
    factorise(factor, k, k + 1, weight, int64(0))
    substitute_back(factor, k, k, weight, int64(0))


@inline
def _fade_to_sources(batch: _Batch, k: int) -> None:
    """Apply ``formulas._fade_to_sources``, with ``own`` as working memory."""
    nearest = read(batch.distance, 0)
    total = splat(0.0, batch.own, LANES)
    for i in range(k):
        distance = read(batch.distance, i)
        step = minimum(distance * (1 / FADE_RADIUS), 1.0)
        closeness = (1.0 - step) * (1.0 - step) * (1.0 + 2.0 * step) * read(batch.present, i)
        ratio = select(distance > nearest, nearest / distance, 1.0)
        write(batch.own, i, closeness * ratio * ratio)
        total = total + read(batch.own, i)
    fade = read(batch.own, 0)
    share = fade / select(total > 0.0, total, 1.0)
    for i in range(k):
        write(batch.weight, i, (1.0 - fade) * read(batch.weight, i) + share * read(batch.own, i))


@inline
def _normalise(batch: _Batch, k: int) -> None:
    total = splat(0.0, batch.weight, LANES)
    for i in range(k):
        total = total + read(batch.weight, i)
    for i in range(k):
        write(batch.weight, i, read(batch.weight, i) / total)


@kernel
def _fill_weights(
    start: int, stop: int, sources: Array, source_perm: Array, targets: Array, target_perm: Array,
    neighbors: Array, power: float, nugget: float, fades: bool, index: Array, weight: Array,
    batch: _Batch, fixed_k: tuple[int, ...],
) -> None:  # fmt: skip
    """Fill the rows of the targets ``start`` to ``stop``.

    A ``fixed_k`` that is not empty stands for so many sources in three dimensions. Its length is
    known to the compiler, which then unrolls the loops.
    """
    k = len(fixed_k) if len(fixed_k) else neighbors.shape[1]
    dims = 3 if len(fixed_k) else sources.shape[1]
    count = int64(0)
    for row in range(start, stop):
        ahead = at(target_perm, min(row + TARGETS, stop - 1)) * k
        prefetch(index, ahead)
        prefetch(weight, ahead)
        out = at(target_perm, row) * k
        nearest = at(neighbors, row * k)
        for i in range(k):
            source = at(neighbors, row * k + i)
            put(index, out + i, at(source_perm, source if source >= 0 else nearest))
            put(weight, out + i, i == 0)
        # Those weights are final for a target that is itself a source. The others join the batch.
        put(batch.rows, count, row)
        count += not (fades & lies_on_one_source(sources, targets, neighbors, row, k, dims))
        if count < (TARGETS if row < stop - 1 else 1):
            continue

        take_offsets(batch, sources, targets, neighbors, count, k, dims)
        if power == 0:
            _inverse_distances(batch, k, dims)
        else:
            _krige(batch, k, dims, power, nugget)
        _normalise(batch, k)
        if fades and any_lane(read(batch.distance, 0) < FADE_RADIUS):
            _fade_to_sources(batch, k)
        for lane in range(count):
            out = at(target_perm, at(batch.rows, lane)) * k
            for i in range(k):
                put(weight, out + i, at(batch.weight, i * TARGETS + lane))
        count = 0


def interpolation_weights(
    x: SortedPoints, y: SortedPoints, neighbors: Tensor, variogram: Variogram, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    (count, k), dims = neighbors.shape, x.points.shape[1]
    precision = precision_of(dtype)
    index = aligned_rows(count, k, np.int64)
    weight = aligned_rows(count, k, precision)

    def make_batch() -> _Batch:
        sizes = k * dims, k, k, k, (k + 1 + SPARE_ROWS) * k if variogram.power else 0, k
        others = (aligned(size * TARGETS, precision) for size in sizes)
        offsets = aligned(k * dims * TARGETS, np.float64)
        batch = _Batch(np.empty(TARGETS, np.int64), offsets, *others)
        batch.factor.fill(0)
        return batch

    fades = variogram.exact and variogram.power > 0
    fixed_k = lanes(k if (k, dims) == (_USUAL_SOURCES, 3) else 0)
    run(
        _fill_weights, split_targets(count, k), array(x.points), array(x.perm), array(y.points),
        array(y.perm), array(neighbors), float(variogram.power), float(variogram.nugget),
        fades, index, weight, Scratch(make_batch), fixed_k, stage="weights",
    )  # fmt: skip
    return torch.from_numpy(index), torch.from_numpy(weight)
