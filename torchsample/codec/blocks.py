"""Predict and code one channel of one level, block by block in Morton order."""

import math
from typing import NamedTuple

import numpy as np

from .._jit.compile import Array, helper, inline, int64, kernel
from .arithmetic import Coder, code_coefficient, decodes, find_cheapest
from .features import TERMS, Planes, fill_prediction_terms
from .octree import Level

# Half octaves of 32 x + 1, from 0 to 20.
_BUCKET = np.array([((x + 1) ** 2).bit_length() - 1 for x in range(1024)], np.uint8)
_NUM_BUCKETS = 21

# A block has a row for each child. After the terms come the prediction, the true value (later the
# decoded residual), and the size of the residuals of the child's decoded neighbours.
_PREDICTED, EXACT, _NEARBY = range(TERMS, TERMS + 3)
COLUMNS = TERMS + 3


class Job(NamedTuple):
    """What coding one level reads and writes."""

    parents: Level
    level: Level
    above: Planes  # The values of the parents.
    planes: Planes
    symbols: Array  # [3, n]: the quantised coefficients, by the row of their merge.
    truth: Array  # [3, n]: the encoder's means.
    step: float
    price: float  # Of a bit, in squared steps.


def make_block() -> Array:
    return np.zeros((8, COLUMNS))


@inline
def _bucket(size: float) -> int:
    """Quantise a size on a logarithmic scale. NaN, from a corrupt stream, gets the last bucket."""
    return _BUCKET[int64(32 * size) if 0 <= size < 31.9 else 1023]


@helper
def _describe_block(job: Job, parent: int, channel: int, context: Array) -> float:
    """Set the contexts that a block's coefficients share; return the activity before it."""
    parents = job.parents
    blocks = job.level.blocks
    activity = job.planes.activity
    means = job.above.value[channel]
    scale = math.sqrt(parents.voxels[parent]) / job.step
    # Sums over the parent's neighbours, weighted by their closeness.
    before = 0.0  # The magnitudes of the coefficients that are already coded,
    coded = 0.0  # and their number.
    guiding = 0.0  # The magnitudes of all coefficients in the earlier channels,
    slots = 0.0  # and their number in one channel.
    inherited = 0.0  # The magnitudes of the parents' own residuals.
    texture = 0.0  # The differences between the parents' means.
    total = 0.0
    for link in range(parents.rowptr[parent], parents.rowptr[parent + 1]):
        j = parents.col[link]
        closeness = 3.0 if j == parent else 1 / (1 + parents.ring[link])
        size = closeness * (blocks[j + 1] - blocks[j] - 1)
        if j < parent:
            before += closeness * activity[channel, j]
            coded += size
        for guide in range(channel):
            guiding += closeness * activity[guide, j]
        inherited += closeness * abs(job.above.residual[channel, j])
        texture += closeness * abs(means[j] - means[parent])
        slots += size
        total += closeness
    before /= coded + 0.5
    context[0] = _bucket(before) + (_NUM_BUCKETS if coded < 2 else 0)
    context[1] = _bucket(inherited / total * scale) + _NUM_BUCKETS * min(job.level.height, 2)
    context[2] = _bucket(texture / total * scale / 2) + _NUM_BUCKETS * min(job.level.height, 2)
    context[3] = _bucket(guiding / slots) + _NUM_BUCKETS * channel
    context[4] = min(job.level.height, 7) + 8 * channel
    return before


@inline
def _rotate(block: Array, a: int, b: int, column: int, cosine: float, sine: float) -> None:
    """Merge two rows of a column: ``a`` gets the low-pass, and ``b`` the coefficient."""
    first, second = block[a, column], block[b, column]
    block[a, column] = cosine * first + sine * second
    block[b, column] = cosine * second - sine * first


@helper
def _predict(
    job: Job, parent: int, channel: int, weights: Array, block: Array, encodes: bool
) -> None:
    """Fill the block's columns, scaled by the roots of the counts, and transform them by RAHT."""
    level = job.level
    start, stop = level.blocks[parent], level.blocks[parent + 1]
    for i in range(start, stop):
        terms = block[i - start]
        root = math.sqrt(level.voxels[i])
        nearby = fill_prediction_terms(level, job.planes, i, channel, start, job.step, terms)
        terms[_PREDICTED] = 0.0
        terms[_NEARBY] = nearby * root / job.step
        for term in range(TERMS):
            terms[term] *= root
            terms[_PREDICTED] += weights[term] * terms[term]
        terms[EXACT] = job.truth[channel, i] * root if encodes else 0.0
    for row in range(start + 1, stop):
        a, b = level.merges[row, 0], level.merges[row, 1]
        for column in range(0 if encodes else _PREDICTED, _NEARBY):
            _rotate(block, a, b, column, level.turns[row, 0], level.turns[row, 1])


@inline
def _describe_coefficient(
    job: Job, parent: int, row: int, channel: int, block: Array, before: float, spent: int,
    context: Array,
) -> None:  # fmt: skip
    """Set the contexts of one coefficient. ``spent`` sums the block's magnitudes so far."""
    level = job.level
    start, stop = level.blocks[parent], level.blocks[parent + 1]
    a, b, axis = level.merges[row, 0], level.merges[row, 1], level.merges[row, 2]
    done = stop - 1 - row
    in_first_channel = min(abs(job.symbols[0, row]), 4) if channel > 0 else 0
    in_second_channel = min(abs(job.symbols[1, row]), 3) if channel > 1 else 0
    context[5] = (0, 1, 6)[channel] + in_first_channel + 5 * in_second_channel
    context[6] = _bucket(abs(block[b, _PREDICTED]) / job.step) + _NUM_BUCKETS * channel
    context[7] = min(spent, 8) + 9 * done
    context[8] = axis + 3 * (stop - start - 2) + 21 * min(level.height, 2)
    nearby = (block[a, _NEARBY] + block[b, _NEARBY] + 2 * before + spent) / (3 + done)
    context[9] = _bucket(nearby)


@inline
def _reconstruct(job: Job, parent: int, channel: int, block: Array) -> None:
    """Invert the RAHT of the prediction and of the decoded residual, and store the children."""
    level = job.level
    start, stop = level.blocks[parent], level.blocks[parent + 1]
    block[0, _PREDICTED] = block[0, EXACT] = 0.0  # The mean is the parent's.
    for row in range(stop - 1, start, -1):
        a, b = level.merges[row, 0], level.merges[row, 1]
        for column in (_PREDICTED, EXACT):
            _rotate(block, a, b, column, level.turns[row, 0], -level.turns[row, 1])
    mean = job.above.value[channel, parent]
    for i in range(start, stop):
        scale = 1 / math.sqrt(level.voxels[i])
        residual = block[i - start, EXACT] * scale
        job.planes.residual[channel, i] = residual
        job.planes.value[channel, i] = mean + block[i - start, _PREDICTED] * scale + residual


@kernel
def code_blocks(
    first: int, last: int, job: Job, channel: int, weights: Array, silent: bool, coder: Coder,
    block: Array, examples: Array,
) -> float:  # fmt: skip
    """Code the blocks of the parents ``first`` to ``last``; if ``silent``, only predict.

    Where ``examples`` has rows, each gets the terms and the exact value of a coefficient.
    Returns what coding saves the encoder over silence, in squared steps.
    """
    level = job.level
    encodes = not decodes(coder)
    saved = 0.0
    for parent in range(first, last):
        start, stop = level.blocks[parent], level.blocks[parent + 1]
        if stop - start == 1:
            job.planes.value[channel, start] = job.above.value[channel, parent]
            continue
        _predict(job, parent, channel, weights, block, encodes)
        before = 0.0 if silent else _describe_block(job, parent, channel, coder.context)
        spent = int64(0)
        for row in range(stop - 1, start, -1):  # The coarsest merge comes first.
            slot = level.merges[row, 1]
            if len(examples):
                for column in range(_NEARBY):
                    examples[row - level.blocks[first], column] = block[slot, column]
            symbol = 0
            if not silent:
                _describe_coefficient(
                    job, parent, row, channel, block, before, spent, coder.context
                )
                if encodes:
                    exact = (block[slot, EXACT] - block[slot, _PREDICTED]) / job.step
                    symbol, cost = find_cheapest(coder, exact, job.price)
                    saved += exact * exact - cost
                symbol = code_coefficient(coder, symbol)
            job.symbols[channel, row] = symbol
            spent += abs(symbol)
            block[slot, EXACT] = symbol * job.step
        job.planes.activity[channel, parent] = spent
        _reconstruct(job, parent, channel, block)
    return saved
