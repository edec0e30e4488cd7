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
    load,
    magnitude,
    maximum,
    minimum,
    muladd,
    prefetch,
    put,
    select,
    splat,
    sqrt,
    store,
)
from ..._jit.threads import Scratch, run, spans

__all__ = ["interpolation_weights"]

_TARGETS = 16
_LANES = lanes(_TARGETS)
_USUAL_SOURCES = 8  # The default of `upsample`, for which the kernel is compiled apart.


class _Batch(NamedTuple):
    """One thread's working memory. The last axis of each is the 16 targets."""

    rows: Array  # int64: the row of each target.
    offsets: Array  # float64 [k, D]
    scaled: Array  # [k, D]
    present: Array  # [k]: 1 or 0.
    distance: Array  # [k]: from a source to the target, in units of their mean.
    own: Array  # [k]: the variogram between a source and the target.
    factor: Array  # [k, k]: the lower Cholesky factor, with reciprocals on the diagonal.
    weight: Array  # [k]


@inline
def _get(values: Array, item: int) -> Any:
    return load(values, item * _TARGETS, _LANES)


@inline
def _set(values: Array, item: int, vector: Any) -> None:
    store(values, item * _TARGETS, vector)


@inline
def _variogram(distance: Any, power: float) -> Any:
    return distance if power == 1 else distance * sqrt(distance)


@inline
def _inverse_distances(batch: _Batch, k: int, dims: int) -> None:
    nearest = splat(np.inf, batch.offsets, _LANES)
    for i in range(k):
        total = splat(0.0, batch.offsets, _LANES)
        for d in range(dims):
            total = muladd(
                _get(batch.offsets, i * dims + d), _get(batch.offsets, i * dims + d), total
            )
        total = maximum(total, MIN_SQUARED_DISTANCE)
        nearest = minimum(nearest, total)
        _set(batch.weight, i, convert(nearest / total, batch.weight) * _get(batch.present, i))


@inline
def _krige(batch: _Batch, k: int, dims: int, power: float, nugget: float) -> None:
    _, offsets, scaled, present, distance, own, factor, weight = batch
    largest = splat(MIN_DIVISOR, offsets, _LANES)
    for item in range(k * dims):
        largest = maximum(largest, magnitude(_get(offsets, item)))
    shrink, zero = 1.0 / largest, splat(0.0, own, _LANES)
    total = count = zero
    for i in range(k):
        squares = zero
        for d in range(dims):
            value = convert(_get(offsets, i * dims + d) * shrink, scaled)
            _set(scaled, i * dims + d, value)
            squares = muladd(value, value, squares)
        _set(own, i, sqrt(squares))
        total, count = muladd(_get(own, i), _get(present, i), total), count + _get(present, i)
    per_unit = count / select(total > 0.0, total, 1.0)
    for i in range(k):
        _set(distance, i, _get(own, i) * per_unit)
        _set(own, i, _variogram(_get(distance, i), power))
        x, y, z = _get(scaled, i * dims), _get(scaled, i * dims + 1), _get(scaled, i * dims + 2)
        for j in range(i):
            dx, dy = x - _get(scaled, j * dims), y - _get(scaled, j * dims + 1)
            dz = z - _get(scaled, j * dims + 2)
            squares = muladd(dz, dz, muladd(dy, dy, dx * dx))
            for d in range(3, dims):
                dx = _get(scaled, i * dims + d) - _get(scaled, j * dims + d)
                squares = muladd(dx, dx, squares)
            entry = _get(own, i) + _get(own, j) - _variogram(sqrt(squares) * per_unit, power)
            _set(factor, i * k + j, entry * _get(present, i))  # The missing ones come last.
    for i in range(k):
        pivot, right = 2.0 * _get(own, i) + nugget, _get(present, i)
        for j in range(i):
            entry = _get(factor, i * k + j)
            for m in range(j):
                entry = entry - _get(factor, i * k + m) * _get(factor, j * k + m)
            entry = entry * _get(factor, j * k + j)
            _set(factor, i * k + j, entry)
            pivot, right = pivot - entry * entry, right - entry * _get(weight, j)
        inverse = 1.0 / sqrt(pivot)
        _set(factor, i * k + i, inverse)
        _set(weight, i, right * inverse)
    for i in range(k - 1, -1, -1):
        value = _get(weight, i)
        for j in range(i + 1, k):
            value = value - _get(factor, j * k + i) * _get(weight, j)
        _set(weight, i, value * _get(factor, i * k + i))


@inline
def _fade_to_sources(batch: _Batch, k: int) -> None:
    """Apply ``formulas._fade_to_sources``, with ``own`` as working memory."""
    nearest = _get(batch.distance, 0)
    total = splat(0.0, batch.own, _LANES)
    for i in range(k):
        distance = _get(batch.distance, i)
        step = minimum(distance * (1 / FADE_RADIUS), 1.0)
        closeness = (1.0 - step) * (1.0 - step) * (1.0 + 2.0 * step) * _get(batch.present, i)
        ratio = select(distance > nearest, nearest / distance, 1.0)
        _set(batch.own, i, closeness * ratio * ratio)
        total = total + _get(batch.own, i)
    fade = _get(batch.own, 0)
    share = fade / select(total > 0.0, total, 1.0)
    for i in range(k):
        _set(batch.weight, i, (1.0 - fade) * _get(batch.weight, i) + share * _get(batch.own, i))


@inline
def _coincide(sources: Array, source: int, targets: Array, row: int, dims: int) -> bool:
    same = True
    for d in range(dims):
        same &= at(sources, source * dims + d) == at(targets, row * dims + d)
    return same


@inline
def _lies_on_one_source(
    sources: Array, targets: Array, neighbors: Array, row: int, k: int, dims: int
) -> bool:
    nearest = at(neighbors, row * k)
    second = max(at(neighbors, row * k + min(k - 1, 1)), 0)
    on_nearest = _coincide(sources, nearest, targets, row, dims)
    return on_nearest & (not _coincide(sources, second, targets, row, dims))


@inline
def _take_offsets(
    batch: _Batch, sources: Array, targets: Array, neighbors: Array, count: int, k: int, dims: int
) -> None:
    """Put the first ``count`` of ``batch.rows`` in the lanes. Spare lanes repeat the last."""
    for lane in range(_TARGETS):
        row = at(batch.rows, min(lane, count - 1))
        x = at(targets, row * dims)
        y = at(targets, row * dims + 1)
        z = at(targets, row * dims + 2)
        nearest = at(neighbors, row * k)
        for i in range(k):
            source = at(neighbors, row * k + i)
            put(batch.present, i * _TARGETS + lane, source >= 0)
            source = source if source >= 0 else nearest
            place = i * dims * _TARGETS + lane
            put(batch.offsets, place, at(sources, source * dims) - x)
            put(batch.offsets, place + _TARGETS, at(sources, source * dims + 1) - y)
            put(batch.offsets, place + 2 * _TARGETS, at(sources, source * dims + 2) - z)
            for d in range(3, dims):
                offset = at(sources, source * dims + d) - at(targets, row * dims + d)
                put(batch.offsets, place + d * _TARGETS, offset)


@inline
def _normalise(batch: _Batch, k: int) -> None:
    total = splat(0.0, batch.weight, _LANES)
    for i in range(k):
        total = total + _get(batch.weight, i)
    for i in range(k):
        _set(batch.weight, i, _get(batch.weight, i) / total)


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
        ahead = at(target_perm, min(row + _TARGETS, stop - 1)) * k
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
        count += not (fades & _lies_on_one_source(sources, targets, neighbors, row, k, dims))
        if count < (_TARGETS if row < stop - 1 else 1):
            continue

        _take_offsets(batch, sources, targets, neighbors, count, k, dims)
        if power == 0:
            _inverse_distances(batch, k, dims)
        else:
            _krige(batch, k, dims, power, nugget)
        _normalise(batch, k)
        if fades and any_lane(_get(batch.distance, 0) < FADE_RADIUS):
            _fade_to_sources(batch, k)
        for lane in range(count):
            out = at(target_perm, at(batch.rows, lane)) * k
            for i in range(k):
                put(weight, out + i, at(batch.weight, i * _TARGETS + lane))
        count = 0


def interpolation_weights(
    x: SortedPoints, y: SortedPoints, neighbors: Tensor, variogram: Variogram, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    (count, k), dims = neighbors.shape, x.points.shape[1]
    precision = np.float64 if dtype == torch.float64 else np.float32
    index = aligned_rows(count, k, np.int64)
    weight = aligned_rows(count, k, precision)

    longest = min(2**26 // k**3 + 1, 4096) * _TARGETS  # The work grows with the cube of k.
    pieces = spans(count, 4096, longest)

    def make_batch() -> _Batch:
        sizes = k * dims, k, k, k, k * k if variogram.power else 0, k
        others = (aligned(size * _TARGETS, precision) for size in sizes)
        offsets = aligned(k * dims * _TARGETS, np.float64)
        return _Batch(np.empty(_TARGETS, np.int64), offsets, *others)

    fades = variogram.exact and variogram.power > 0
    fixed_k = lanes(k if (k, dims) == (_USUAL_SOURCES, 3) else 0)
    run(
        _fill_weights, pieces, array(x.points), array(x.perm), array(y.points),
        array(y.perm), array(neighbors), float(variogram.power), float(variogram.nugget),
        fades, index, weight, Scratch(make_batch), fixed_k, stage="weights",
    )  # fmt: skip
    return torch.from_numpy(index), torch.from_numpy(weight)
