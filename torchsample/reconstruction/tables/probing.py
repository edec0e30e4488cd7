"""Find the largest entries of each row of the solve's matrix H, from a few solves.

A column of H is the response to one sample, and decays quickly. So samples that lie far apart can
share a channel: the samples are coloured so that none has its colour twice in its *ball* on the
coarse graph, and a point's response to a colour is credited to the nearest sample of that colour.

A ball has a bounded size, so the colours are bounded too, and time and memory are linear.
"""

from typing import NamedTuple

import numpy as np

from ..._core.layout import CSR
from ..._jit.compile import Array, array, helper, inline, int64, kernel
from ..._jit.simd import at, lanes, load, put, select, splat, store
from ..._jit.threads import Scratch, run, spans

_HOPS = 4  # The least radius of a ball. With three, far responses disturb the largest sixteen.
_FEWEST_PER_ENTRY = 5  # A ball grows on until it has so many samples for each entry of a row,
_FEWEST = 80  # and at least so many. A smaller component is then solved exactly.
_MOST_OVER_FEWEST = 6  # Four hops on a tetrahedral mesh hold 300 to 500 samples.
_LEAST_SUM = 0.25  # Of a row's magnitudes. To divide by less would blow the row up.
_WHOLE_SUM = 0.99  # A row with this sum has lost next to nothing, and is safe to scale.
_WIDTH = 16
_LANES = lanes(_WIDTH)


class Balls(NamedTuple):
    """A coarse graph whose rows are its samples and ascend, and the least size of a ball."""

    rowptr: Array
    col: Array
    weight: Array
    fewest: int


class _Walk(NamedTuple):
    """One thread's working memory."""

    seen: Array  # By sample: the centre of the last ball that held it.
    ball: Array
    by_color: Array


def make_balls(coarse: CSR, weight: Array, k: int) -> Balls:
    fewest = min(max(_FEWEST_PER_ENTRY * k, _FEWEST), len(coarse.perm))
    return Balls(array(coarse.rowptr), array(coarse.col), weight, fewest)


def _make_walk(balls: Balls) -> _Walk:
    most = _MOST_OVER_FEWEST * balls.fewest
    seen = np.full(len(balls.rowptr) - 1, -1, np.int32)
    return _Walk(seen, np.empty(most + balls.fewest + 1, np.int32), np.full(most + 1, -1))


@inline
def _edges_near(balls: Balls, sample: int, centre: int) -> tuple[int, int]:
    """Return a range of a sample's edges: all, or at a hub those that lead near ``centre``."""
    first, last = at(balls.rowptr, sample), at(balls.rowptr, sample + 1)
    if last - first <= balls.fewest:
        return first, last
    low, high = first, last
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if at(balls.col, middle) < centre else (low, middle)
    first = min(max(low - balls.fewest // 2, first), last - balls.fewest)
    return first, first + balls.fewest


@helper
def _list_ball(balls: Balls, centre: int, walk: _Walk) -> int:
    """List the samples round ``centre``, the fewest hops away first, and return their number."""
    most = _MOST_OVER_FEWEST * balls.fewest
    put(walk.seen, centre, centre)
    put(walk.ball, 0, centre)
    place, end, hops = int64(0), int64(1), 0
    while place < end < most and (hops < _HOPS or end < balls.fewest):
        layer_end = end
        while place < layer_end and end < most:
            first, last = _edges_near(balls, at(walk.ball, place), centre)
            for edge in range(first, last):
                if at(balls.weight, edge) > 0:
                    other = at(balls.col, edge)
                    put(walk.ball, end, other)
                    end += at(walk.seen, other) != centre  # A branch would be hard to predict.
                    put(walk.seen, other, centre)
            place += 1
        hops += 1
    return min(end, most)


@kernel
def _color(start: int, stop: int, balls: Balls, color: Array, walk: _Walk) -> None:
    for sample in range(start, stop):
        for place in range(_list_ball(balls, sample, walk)):
            put(walk.by_color, at(color, at(walk.ball, place)) + 1, sample)
        free = 0
        while at(walk.by_color, free + 1) == sample:
            free += 1
        put(color, sample, free)


def color_samples(balls: Balls) -> Array:
    """Give each sample in turn the lowest colour that its ball lacks."""
    color = np.full(len(balls.rowptr) - 1, -1, np.int32)
    walk = _make_walk(balls)
    for start, stop in spans(len(color), 2**14, 2**14):  # Ctrl-C gets its turn between two.
        _color(start, stop, balls, color, walk)
    return color


class _Ranking(NamedTuple):
    """One thread's working memory: a row's entries so far, and then its new responses."""

    values: Array
    colors: Array
    keys: Array
    ranks: Array


@kernel
def _keep_largest(
    start: int, stop: int, response: Array, first_color: int, channels: int, colors: Array,
    weight: Array, work: _Ranking,
) -> None:  # fmt: skip
    """Rank by counting in vectors. A sort would be a chain of branches that are hard to predict."""
    k = weight.shape[1]
    count = k + channels
    low_bits = 1
    while low_bits < len(work.keys):
        low_bits = 2 * low_bits + 1
    for point in range(start, stop):
        for place in range(k):
            put(work.values, place, at(weight, point * k + place))
            put(work.colors, place, at(colors, point * k + place))
        for channel in range(channels):
            put(work.values, k + channel, at(response, point * response.shape[1] + channel))
            put(work.colors, k + channel, first_color + channel)
        for place in range(count):  # The low bits break ties, so the keys are distinct.
            magnitude = np.float32(abs(at(work.values, place))).view(np.int32)
            put(work.keys, place, (magnitude | low_bits) - place)
        for block in range(0, count, _WIDTH):
            keys, ranks = load(work.keys, block, _LANES), splat(0, work.keys, _LANES)
            for place in range(count):
                ranks = select(keys < at(work.keys, place), ranks + 1, ranks)
            store(work.ranks, block, ranks)
        for place in range(count):
            put(work.keys, at(work.ranks, place), place)
        for rank in range(k):
            put(weight, point * k + rank, at(work.values, at(work.keys, rank)))
            put(colors, point * k + rank, at(work.colors, at(work.keys, rank)))


def keep_largest(response: Array, solved: range, colors: Array, weight: Array, group: int) -> None:
    """Merge the responses to the colours ``solved``, at most ``group``, into each row's largest."""
    size = weight.shape[1] + group + _WIDTH

    def make_ranking() -> _Ranking:
        return _Ranking(np.empty(size, weight.dtype), *np.zeros((3, size), np.int32))

    pieces = spans(len(weight), 2048, 2**16)
    rankings = Scratch(make_ranking)
    run(_keep_largest, pieces, response, solved.start, len(solved), colors, weight, rankings)


@inline
def _finish_row(sources: Array, weight: Array, first: int, owner: Array, own: int) -> None:
    """Turn a row's colours into samples, and scale it to a sum of 1."""
    last = first + weight.shape[1]
    total = magnitude = 0.0
    for entry in range(first, last):
        put(sources, entry, at(owner, at(sources, entry)))
        value = at(weight, entry) * (at(sources, entry) >= 0)
        put(weight, entry, value)
        total += value
        magnitude += abs(value)
    cancels = total < min(_LEAST_SUM * magnitude, _WHOLE_SUM)
    if cancels:
        total = (total + magnitude) / 2  # Of the positive entries, which alone are kept.
    end = first
    for entry in range(first, last):
        value = at(weight, entry)
        if value > 0 or (value < 0 and not cancels):
            put(sources, end, at(sources, entry))
            put(weight, end, value / total)
            end += 1
    if end == first:
        put(sources, first, own)
        put(weight, first, 1.0)
        end += 1
    for entry in range(end, last):
        put(sources, entry, at(sources, first))
        put(weight, entry, 0.0)


class Cells(NamedTuple):
    """The points of each sample, by the rows of the coarse graph."""

    ptr: Array
    points: Array
    place: Array  # Of the sample in the caller's `index`.


@kernel
def _credit(
    start: int, stop: int, balls: Balls, color: Array, cells: Cells, sources: Array, weight: Array,
    walk: _Walk,
) -> None:  # fmt: skip
    for sample in range(start, stop):
        size = _list_ball(balls, sample, walk)
        for place in range(size - 1, -1, -1):  # The nearest of a colour comes last, and stays.
            other = at(walk.ball, place)
            put(walk.by_color, at(color, other), at(cells.place, other))
        for member in range(at(cells.ptr, sample), at(cells.ptr, sample + 1)):
            first = at(cells.points, member) * weight.shape[1]
            _finish_row(sources, weight, first, walk.by_color, at(cells.place, sample))
        for place in range(size):
            put(walk.by_color, at(color, at(walk.ball, place)), -1)


def credit_samples(balls: Balls, color: Array, cells: Cells, colors: Array, weight: Array) -> None:
    """Replace ``colors`` by the nearest samples that have them, and make each row sum to 1."""
    walks = Scratch(lambda: _make_walk(balls))
    run(_credit, spans(len(color), 512, 2**14), balls, color, cells, colors, weight, walks)
