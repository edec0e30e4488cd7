"""Predict and code one channel of one level, block by block in Morton order."""

import math
from typing import NamedTuple

import numpy as np

from .._jit.compile import Array, helper, inline, int64, kernel
from .arithmetic import Coder, cheapest, code_coefficient, decodes
from .features import TERMS, Planes, prediction_terms
from .octree import Level

# Half octaves of 32 x + 1, from 0 to 20.
_BUCKET = np.array([((x + 1) ** 2).bit_length() - 1 for x in range(1024)], np.uint8)
_PREDICTED, _EXACT, _STIR = range(TERMS, TERMS + 3)  # The columns of a block after its terms.


class Job(NamedTuple):
    parents: Level
    level: Level
    above: Planes
    planes: Planes
    symbols: Array  # [3, n]: the quantised coefficients, by the row of their merge.
    truth: Array  # [3, n]: the encoder's means.
    step: float
    price: float  # Of a bit, in squared steps.


def make_block() -> Array:
    return np.zeros((8, TERMS + 3))


@inline
def _bucket(size: float) -> int:
    return _BUCKET[int64(32 * size) if 0 <= size < 31.9 else 1023]


@helper
def _describe_block(job: Job, parent: int, channel: int, context: Array) -> float:
    """Set the contexts that a block's coefficients share; return the activity before it."""
    parents, blocks, activity = job.parents, job.level.blocks, job.planes.activity
    means, scale = job.above.value[channel], math.sqrt(parents.voxels[parent]) / job.step
    before = coded = guiding = slots = inherited = texture = total = 0.0
    for link in range(parents.rowptr[parent], parents.rowptr[parent + 1]):
        j = parents.col[link]
        closeness = 3.0 if j == parent else 1 / (1 + parents.ring[link])
        size = closeness * (blocks[j + 1] - blocks[j] - 1)
        if j < parent:
            before, coded = before + closeness * activity[channel, j], coded + size
        for guide in range(channel):
            guiding += closeness * activity[guide, j]
        inherited += closeness * abs(job.above.residual[channel, j])
        texture += closeness * abs(means[j] - means[parent])
        slots, total = slots + size, total + closeness
    before /= coded + 0.5
    context[0] = _bucket(before) + 21 * (coded < 2)
    context[1] = _bucket(inherited / total * scale) + 21 * min(job.level.height, 2)
    context[2] = _bucket(texture / total * scale / 2) + 21 * min(job.level.height, 2)
    context[3] = _bucket(guiding / slots) + 21 * channel
    context[4] = min(job.level.height, 7) + 8 * channel
    return before


@inline
def _rotate(block: Array, a: int, b: int, column: int, cosine: float, sine: float) -> None:
    first, second = block[a, column], block[b, column]
    block[a, column], block[b, column] = (
        cosine * first + sine * second,
        cosine * second - sine * first,
    )


@helper
def _predict(
    job: Job, parent: int, channel: int, weights: Array, block: Array, encodes: bool
) -> None:
    """Fill the block's columns, each scaled by the roots of the counts and without its mean."""
    level = job.level
    start, stop = level.blocks[parent], level.blocks[parent + 1]
    for i in range(start, stop):
        terms, root = block[i - start], math.sqrt(level.voxels[i])
        stir = prediction_terms(level, job.planes, i, channel, start, job.step, terms)
        terms[_PREDICTED], terms[_STIR] = 0.0, stir * root / job.step
        for term in range(TERMS):
            terms[term] *= root
            terms[_PREDICTED] += weights[term] * terms[term]
        terms[_EXACT] = job.truth[channel, i] * root if encodes else 0.0
    for row in range(start + 1, stop):
        a, b = level.merges[row, 0], level.merges[row, 1]
        for column in range(0 if encodes else _PREDICTED, _STIR):
            _rotate(block, a, b, column, level.turns[row, 0], level.turns[row, 1])


@kernel
def code_blocks(
    first: int, last: int, job: Job, channel: int, weights: Array, silent: bool, coder: Coder,
    block: Array, examples: Array,
) -> float:  # fmt: skip
    """Code the blocks of the parents ``first`` to ``last``; if ``silent``, only predict.

    Where ``examples`` has rows, each gets the terms and the exact value of a coefficient.
    Returns what coding saves the encoder over silence, in squared steps.
    """
    level, planes, context, saved = job.level, job.planes, coder.context, 0.0
    for parent in range(first, last):
        start, stop, mean = (
            level.blocks[parent],
            level.blocks[parent + 1],
            job.above.value[channel, parent],
        )
        if stop - start == 1:
            planes.value[channel, start] = mean
            continue
        _predict(job, parent, channel, weights, block, not decodes(coder))
        before, total = 0.0 if silent else _describe_block(job, parent, channel, context), 0
        for row in range(stop - 1, start, -1):
            a, b, axis = level.merges[row, 0], level.merges[row, 1], level.merges[row, 2]
            if len(examples):
                for column in range(_STIR):
                    examples[row - level.blocks[first], column] = block[b, column]
            symbol, done = 0, stop - 1 - row
            if not silent:
                earlier = 0 if channel == 0 else min(abs(job.symbols[0, row]), 4)
                second = min(abs(job.symbols[1, row]), 3) if channel == 2 else 0
                context[5] = (0, 1, 6)[channel] + earlier + 5 * second
                context[6] = _bucket(abs(block[b, _PREDICTED]) / job.step) + 21 * channel
                context[7] = min(total, 8) + 9 * done
                context[8] = axis + 3 * (stop - start - 2) + 21 * min(job.level.height, 2)
                nearby = (block[a, _STIR] + block[b, _STIR] + 2 * before + total) / (3 + done)
                context[9] = _bucket(nearby)
                if not decodes(coder):
                    exact = (block[b, _EXACT] - block[b, _PREDICTED]) / job.step
                    symbol, cost = cheapest(coder, exact, job.price)
                    saved += exact * exact - cost
                symbol = code_coefficient(coder, symbol)
            job.symbols[channel, row], total = symbol, total + abs(symbol)
            block[b, _EXACT] = symbol * job.step
        planes.activity[channel, parent] = total
        block[0, _PREDICTED] = block[0, _EXACT] = 0.0
        for row in range(stop - 1, start, -1):
            a, b = level.merges[row, 0], level.merges[row, 1]
            for column in (_PREDICTED, _EXACT):
                _rotate(block, a, b, column, level.turns[row, 0], -level.turns[row, 1])
        for i in range(start, stop):
            scale = 1 / math.sqrt(level.voxels[i])
            residual = planes.residual[channel, i] = block[i - start, _EXACT] * scale
            planes.value[channel, i] = mean + block[i - start, _PREDICTED] * scale + residual
    return saved
