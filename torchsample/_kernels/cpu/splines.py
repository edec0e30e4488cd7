"""The weights of ``splines.spline_weights`` and their adjoint, for 16 targets at a time.

The distances are taken once, and serve all the splines that are asked for. The adjoint builds the
same system again, and solves it for a second right-hand side: with the multipliers m of the
weights w, the gradient is that of -m^T C w.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.constants import MIN_DIVISOR
from ..._core.layout import SortedPoints
from ..._core.progress import report
from ..._core.splines import FAR, MIN_ROOM, RIDGE, TINY, Spline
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
from ..._jit.threads import Scratch, run, spans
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

_USUAL_SOURCES = 16  # The default of `upsample`, for which the kernels are compiled apart.
_OFFSETS_IN_PIECE = 2**16


class _Batch(NamedTuple):
    """One thread's working memory. Lengths are in units of the mean distance to the k sources."""

    rows: Array  # int64: the row of each target.
    offsets: Array  # float64 [k + 1, D], in the caller's units.
    present: Array  # [k + 1]: 1 or 0.
    scaled: Array  # [k + 1, D]
    squares: Array  # [k + 1]: r^2
    distance: Array  # [k]: r
    fading: Array  # [k]: 1 / max(1 - r^2 / R^2, MIN_ROOM)
    between: Array  # d_ij for j < i, row after row.
    gap: Array  # r_i^2 - d_ij^2, likewise.
    own: Array  # [k]: g(r)
    noise: Array  # [k]: what the diagonal gains.
    system: Array  # [k - 1 + 2, k - 1]: for all sources but the nearest, and two right-hand sides.
    weight: Array  # [k]
    multiplier: Array  # [k]
    pull: Array  # [k + 1, D]: the gradient of `scaled`.


def _make_batch(k: int, dims: int, precision: str) -> _Batch:
    pairs = k * (k - 1) // 2
    system = (k + 1 + SPARE_ROWS) * (k - 1)
    vectors = (k + 1) * dims
    sizes = k + 1, vectors, k + 1, k, k, pairs, pairs, k, k, system, k, k, vectors
    others = (aligned(size * TARGETS, precision) for size in sizes)
    batch = _Batch(np.empty(TARGETS, np.int64), aligned(vectors * TARGETS, np.float64), *others)
    batch.system.fill(0)
    return batch


@inline
def _scale(batch: _Batch, k: int, dims: int) -> Any:
    """Fill ``scaled``, ``squares`` and ``distance``, and return the reciprocal of the unit."""
    largest = splat(MIN_DIVISOR, batch.offsets, LANES)
    for item in range(k * dims):
        largest = maximum(largest, magnitude(read(batch.offsets, item)))
    shrink = 1.0 / largest
    total = count = zero = splat(0.0, batch.scaled, LANES)
    for i in range(k + 1):
        squares = zero
        for item in range(i * dims, i * dims + dims):
            value = convert(read(batch.offsets, item) * shrink, batch.scaled)
            value = maximum(minimum(value, FAR), -FAR)
            write(batch.scaled, item, value)
            squares = muladd(value, value, squares)
        write(batch.squares, i, squares)
    for i in range(k):
        write(batch.distance, i, sqrt(read(batch.squares, i)))
        total = muladd(read(batch.distance, i), read(batch.present, i), total)
        count = count + read(batch.present, i)
    per_unit = count / select(total > 0.0, total, 1.0)
    for item in range((k + 1) * dims):
        write(batch.scaled, item, read(batch.scaled, item) * per_unit)
    for i in range(k + 1):
        write(batch.squares, i, read(batch.squares, i) * (per_unit * per_unit))
    for i in range(k):
        write(batch.distance, i, read(batch.distance, i) * per_unit)
    return shrink * convert(per_unit, batch.offsets)


@inline
def _inverse_reach(batch: _Batch, k: int) -> Any:
    """Return 1 / R^2, which is 0 where no source marks R."""
    return read(batch.present, k) / maximum(read(batch.squares, k), TINY)


@inline
def _measure(batch: _Batch, k: int, dims: int) -> None:
    """Fill ``fading``, ``between`` and ``gap``."""
    scaled = batch.scaled
    inverse_reach = _inverse_reach(batch, k)
    pair = int64(0)
    for i in range(k):
        room = 1.0 - read(batch.squares, i) * inverse_reach
        write(batch.fading, i, 1.0 / maximum(room, MIN_ROOM))
        for j in range(i):
            squares = gap = splat(0.0, scaled, LANES)
            for d in range(dims):
                far, near = read(scaled, i * dims + d), read(scaled, j * dims + d)
                step = far - near
                squares = muladd(step, step, squares)
                gap = muladd(near, far + step, gap)
            write(batch.between, pair, sqrt(squares))
            write(batch.gap, pair, gap)
            pair += 1


@inline
def _rise(batch: _Batch, pair: int, r: Any, bend: Any) -> Any:
    """Return g(r_i) - g(d_ij) over (1 + bend) / (r_i + bend), as ``splines._covariances`` does."""
    d = read(batch.between, pair)
    wide = d + bend
    return read(batch.gap, pair) * muladd(r, wide, bend * d) / ((r + TINY + d) * wide)


@inline
def _assemble(batch: _Batch, k: int, bend: Any, nugget: Any) -> None:
    """Fill ``system`` with C_ij - C_i0 - C_0j + C_00, and its first right-hand side C_00 - C_i0."""
    system, size = batch.system, k - 1
    shifted = batch.weight  # g(r_j) - C_0j, until the solve.
    corner = splat(0.0, system, LANES)
    for i in range(k):
        r, squares, fading = read(batch.distance, i), read(batch.squares, i), read(batch.fading, i)
        factor = (1.0 + bend) / (r + bend)
        own = factor * squares
        noise = muladd(nugget * squares, fading * fading, own * RIDGE + TINY)
        write(batch.own, i, own)
        write(batch.noise, i, noise)
        if i == 0:
            corner = own + own + noise
            continue
        pair = i * (i - 1) // 2
        present = read(batch.present, i)  # The missing ones come last.
        with_nearest = muladd(factor, _rise(batch, pair, r, bend), read(batch.own, 0))
        right = corner - with_nearest
        write(shifted, i, own - with_nearest)
        write(system, size * size + i - 1, right * present)
        for j in range(1, i):
            entry = muladd(factor, _rise(batch, pair + j, r, bend), read(shifted, j) + right)
            write(system, (i - 1) * size + j - 1, entry * present)
        write(system, (i - 1) * size + i - 1, read(shifted, i) + own + right + noise)


@inline
def _finish_solve(batch: _Batch, k: int, side: int, total: float, out: Array) -> None:
    """Solve for one of the right-hand sides. The nearest source gets the rest of ``total``."""
    substitute_back(batch.system, k - 1, k - 1 + side, out, int64(1))
    rest = splat(0.0, out, LANES)
    for i in range(k - 1, 0, -1):
        rest = rest + read(out, i)
    write(out, 0, total - rest)


@inline
def _snap_to_sources(batch: _Batch, k: int) -> None:
    """Give a target that lies on sources their mean, and no trace of the others."""
    on_nearest = read(batch.squares, 0) == 0.0
    if any_lane(on_nearest):
        count = splat(0.0, batch.weight, LANES)
        for i in range(k):
            count = count + select(read(batch.squares, i) == 0.0, read(batch.present, i), 0.0)
        for i in range(k):
            share = select(read(batch.squares, i) == 0.0, read(batch.present, i) / count, 0.0)
            write(batch.weight, i, select(on_nearest, share, read(batch.weight, i)))


@kernel
def _fill_tables(
    start: int, stop: int, sources: Array, source_perm: Array, targets: Array, target_perm: Array,
    neighbors: Array, splines: Array, index: Array, weights: Array, batch: _Batch,
    fixed_k: tuple[int, ...],
) -> None:  # fmt: skip
    """Fill the rows of the targets ``start`` to ``stop``. ``weights`` comes as zeros.

    A ``fixed_k`` that is not empty stands for so many sources in three dimensions. Its length is
    known to the compiler, which then unrolls the loops.
    """
    k = len(fixed_k) if len(fixed_k) else neighbors.shape[1] - 1
    dims = 3 if len(fixed_k) else sources.shape[1]
    columns = k + 1
    count = int64(0)
    for row in range(start, stop):
        ahead = at(target_perm, min(row + TARGETS, stop - 1)) * columns
        for column in range(0, columns, 8):
            prefetch(index, ahead + column)
        out = at(target_perm, row) * columns
        nearest = at(neighbors, row * columns)
        for i in range(columns):
            source = at(neighbors, row * columns + i)
            put(index, out + i, at(source_perm, source if source >= 0 else nearest))
        for level in range(len(splines)):
            prefetch(weights, level * index.size + ahead)
            prefetch(weights, level * index.size + ahead + k)
            put(weights, level * index.size + out, 1.0)
        # Those weights are final for a target that is itself a source. The others join the batch.
        put(batch.rows, count, row)
        count += not lies_on_one_source(sources, targets, neighbors, row, columns, dims)
        if count < (TARGETS if row < stop - 1 else 1):
            continue

        take_offsets(batch, sources, targets, neighbors, count, columns, dims)
        _scale(batch, k, dims)
        _measure(batch, k, dims)
        for level in range(len(splines)):
            bend = splat(at(splines, 2 * level), batch.system, LANES)
            nugget = splat(at(splines, 2 * level + 1), batch.system, LANES)
            _assemble(batch, k, bend, nugget)
            factorise(batch.system, k - 1, k, batch.noise, int64(1))
            _finish_solve(batch, k, int64(0), 1.0, batch.weight)
            _snap_to_sources(batch, k)
            for lane in range(count):
                out = level * index.size + at(target_perm, at(batch.rows, lane)) * columns
                for i in range(k):
                    put(weights, out + i, at(batch.weight, i * TARGETS + lane))
        count = 0


def _plan(k: int, dims: int, precision: str) -> tuple[Scratch, tuple[int, ...]]:
    """Return the last two arguments of either kernel."""
    fixed_k = lanes(k if (k, dims) == (_USUAL_SOURCES, 3) else 0)
    return Scratch(lambda: _make_batch(k, dims, precision)), fixed_k


def spline_tables(
    x: SortedPoints,
    y: SortedPoints,
    neighbors: Tensor,
    splines: Sequence[Spline],
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    count, columns = neighbors.shape
    precision = precision_of(dtype)
    index = aligned_rows(count, columns, np.int64)
    weights = np.zeros((len(splines), count, columns), precision)
    run(
        _fill_tables, split_targets(count, columns), array(x.points), array(x.perm),
        array(y.points), array(y.perm), array(neighbors), np.array(splines), index, weights,
        *_plan(columns - 1, x.points.shape[1], precision), stage="weights",
    )  # fmt: skip
    return torch.from_numpy(index), torch.from_numpy(weights)


@inline
def _slope(d: Any, bend: Any) -> Any:
    """Return g'(d) / d."""
    wide = d + bend
    return (1.0 + bend) * (wide + bend) / (wide * wide)


@inline
def _pull_on_sources(batch: _Batch, k: int, dims: int, bend: Any, nugget: Any) -> None:
    """Fill ``pull`` with the gradient of -m^T C w in ``scaled``."""
    scaled, pull = batch.scaled, batch.pull
    inverse_reach = _inverse_reach(batch, k)
    on_reach = splat(0.0, pull, LANES)
    pair = int64(0)
    for i in range(k):
        weight, multiplier = read(batch.weight, i), read(batch.multiplier, i)
        fading = read(batch.fading, i)
        share = read(batch.squares, i) * inverse_reach
        steady = 2.0 * nugget * weight * fading * fading
        leaving = select(1.0 - share > MIN_ROOM, 2.0 * steady * fading * share, 0.0)
        on_reach = muladd(multiplier, leaving * share, on_reach)
        slope = _slope(read(batch.distance, i), bend) * (1.0 + weight * RIDGE) + steady + leaving
        for item in range(i * dims, i * dims + dims):
            write(pull, item, slope * read(scaled, item) * multiplier * -1.0)
        for j in range(i):
            strength = multiplier * read(batch.weight, j) + weight * read(batch.multiplier, j)
            slope = _slope(read(batch.between, pair), bend)
            pair += 1
            for d in range(dims):
                step = slope * (read(scaled, i * dims + d) - read(scaled, j * dims + d))
                write(pull, i * dims + d, muladd(strength, step, read(pull, i * dims + d)))
                write(pull, j * dims + d, muladd(strength * -1.0, step, read(pull, j * dims + d)))
    for item in range(k * dims, (k + 1) * dims):
        write(pull, item, on_reach * read(scaled, item))


@inline
def _pull_on_unit(batch: _Batch, k: int, dims: int) -> None:
    """Add to ``pull`` what comes from the unit, which is the mean of the distances."""
    total = count = splat(0.0, batch.pull, LANES)
    for item in range((k + 1) * dims):
        total = muladd(read(batch.pull, item), read(batch.scaled, item), total)
    for i in range(k):
        count = count + read(batch.present, i)
    for i in range(k):
        per_length = read(batch.present, i) / (count * maximum(read(batch.distance, i), TINY))
        for item in range(i * dims, i * dims + dims):
            share = per_length * read(batch.scaled, item)
            write(batch.pull, item, read(batch.pull, item) - total * share)


@kernel
def _fill_pullback(
    start: int, stop: int, sources: Array, targets: Array, index: Array, spline: Array,
    gradient: Array, by_offset: Array, by_target: Array, batch: _Batch, fixed_k: tuple[int, ...],
) -> None:  # fmt: skip
    """Fill in the targets ``start`` to ``stop``, of which the first begins a vector.

    ``fixed_k`` is as in ``_fill_tables``.
    """
    k = len(fixed_k) if len(fixed_k) else index.shape[1] - 1
    dims = 3 if len(fixed_k) else sources.shape[1]
    columns, size = k + 1, k - 1
    bend = splat(at(spline, 0), batch.system, LANES)
    nugget = splat(at(spline, 1), batch.system, LANES)
    for first in range(start, stop, TARGETS):
        count = min(stop - first, TARGETS)
        for lane in range(TARGETS):
            row = first + min(lane, count - 1)
            put(batch.rows, lane, row)
            for i in range(1, k):
                change = at(gradient, row * columns + i) - at(gradient, row * columns)
                put(batch.multiplier, i * TARGETS + lane, change)
        take_offsets(batch, sources, targets, index, count, columns, dims)
        per_unit = _scale(batch, k, dims)
        _measure(batch, k, dims)
        _assemble(batch, k, bend, nugget)
        for i in range(1, k):
            change = select(read(batch.present, i) > 0.0, read(batch.multiplier, i), 0.0)
            write(batch.system, k * size + i - 1, change)
        factorise(batch.system, size, k + 1, batch.noise, int64(1))
        _finish_solve(batch, k, int64(0), 1.0, batch.weight)
        _finish_solve(batch, k, int64(1), 0.0, batch.multiplier)
        _snap_to_sources(batch, k)
        _pull_on_sources(batch, k, dims, bend, nugget)
        _pull_on_unit(batch, k, dims)
        for d in range(dims):
            total = splat(0.0, by_offset, LANES)
            for item in range(d, columns * dims, dims):
                pull = convert(read(batch.pull, item), by_offset) * per_unit
                write(by_offset, first // TARGETS * columns * dims + item, pull)
                total = total - pull
            write(batch.offsets, d, total)
            for lane in range(count):
                put(by_target, (first + lane) * dims + d, at(batch.offsets, d * TARGETS + lane))


@kernel
def _add_to_sources(by_offset: Array, index: Array, by_source: Array) -> None:
    """Sum in the order of the targets, on one thread. ``by_offset`` has them in its lanes."""
    columns, dims = index.shape[1], by_source.shape[1]
    for row in range(len(index)):
        place = row // TARGETS * columns * dims * TARGETS + row % TARGETS
        for entry in range(row * columns, row * columns + columns):
            first = at(index, entry) * dims
            for item in range(first, first + dims):
                put(by_source, item, at(by_source, item) + at(by_offset, place))
                place += TARGETS


def spline_pullback(
    x: Tensor, y: Tensor, sources: Tensor, spline: Spline, gradient: Tensor
) -> tuple[Tensor, Tensor]:
    count, columns = sources.shape
    dims = x.shape[1]
    given = array(y), array(sources), array(gradient)
    by_source = np.zeros(x.shape)
    by_target = np.empty(y.shape)
    plan = _plan(columns - 1, dims, precision_of(gradient.dtype))
    # The targets go in rounds, so that the gradients of their offsets stay in the caches.
    piece = max(_OFFSETS_IN_PIECE // (columns * dims * TARGETS), 1) * TARGETS
    size = piece * min(2 * torch.get_num_threads(), -(-count // piece))
    by_offset = aligned(size * columns * dims, np.float64)
    for start in range(0, count, size):
        report("weights", start / count)
        targets, index, pull = (values[start : start + size] for values in given)
        run(
            _fill_pullback, spans(len(index), piece, piece), array(x), targets, index,
            np.array(spline), pull, by_offset, by_target[start:], *plan,
        )  # fmt: skip
        _add_to_sources(by_offset, index, by_source)
    return torch.from_numpy(by_source), torch.from_numpy(by_target)
