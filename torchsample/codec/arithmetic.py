"""A binary arithmetic coder, and the adaptive model of quantised coefficients.

One function serves the encoder and the decoder: it is given the value or finds it, and
returns it. A bit's odds are a product of one learned factor for each context.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit.compile import Array, helper, inline, int64, kernel

ENCODE, DECODE, REHEARSE = range(3)  # A rehearsal learns, and writes nothing.
CONTEXTS, BUCKETS = 10, 64
_MODE, _LOW, _HIGH, _VALUE, _PLACE = range(5)
_UNARY, _KINDS = 12, 4  # Magnitudes are unary up to here; the later bits share a model.
_WORD = 2**32 - 1
_RATE, _PRIOR, _MEMORY = 0.3, 1.5, 150.0


class Coder(NamedTuple):
    state: Array
    data: Array
    model: Array  # [kinds, contexts, buckets, 2]: a term of the logit, and its evidence.
    context: Array  # The buckets of the coefficient at hand.


def make_coder(mode: int, data: Array) -> Coder:
    value = int.from_bytes(data[:4].tobytes().ljust(4, b"\0"), "big") if mode == DECODE else 0
    state = np.array([mode, 0, _WORD, value, 4 * (mode == DECODE)])
    return Coder(
        state, data, np.zeros((_KINDS, CONTEXTS, BUCKETS, 2)), np.zeros(CONTEXTS, np.int64)
    )


def rehearsal(coder: Coder) -> Coder:
    return make_coder(REHEARSE, coder.data)._replace(model=coder.model.copy())


def finish(coder: Coder) -> bytes:
    """The bytes so far, and one more; a decoder reads zeros after the end."""
    low, place = coder.state[[_LOW, _PLACE]].tolist()
    if place > len(coder.data):
        raise ValueError("the colours do not fit a stream at this step; use a larger one")
    return coder.data[:place].tobytes() + bytes([(low >> 24) + 1])


@inline
def decodes(coder: Coder) -> bool:
    return coder.state[_MODE] == DECODE


@helper
def _code_bit(coder: Coder, chance: float, bit: bool) -> bool:
    """``chance`` is that of a one."""
    state, data = coder.state, coder.data
    if state[_MODE] == REHEARSE:
        return bit
    low, high = state[_LOW], state[_HIGH]
    middle = low + ((high - low) * (int64(chance * 65534) + 1) >> 16)
    if decodes(coder):
        bit = state[_VALUE] <= middle
    low, high = (low, middle) if bit else (middle + 1, high)
    while (low ^ high) >> 24 == 0:
        inside = state[_PLACE] < len(data)
        if decodes(coder):
            state[_VALUE] = state[_VALUE] << 8 & _WORD | (data[state[_PLACE]] if inside else 0)
        elif inside:
            data[state[_PLACE]] = low >> 24
        state[_PLACE] += 1
        low, high = low << 8 & _WORD, high << 8 & _WORD | 255
    state[_LOW], state[_HIGH] = low, high
    return bit


@helper
def _code_size(coder: Coder, size: int) -> int:
    """An exponential Golomb code in even bits."""
    bits = 0
    while bits < 40 and _code_bit(coder, 0.5, size + 1 >> bits + 1 > 0):
        bits += 1
    value = 1
    for place in range(bits - 1, -1, -1):
        value = 2 * value + _code_bit(coder, 0.5, size + 1 >> place & 1 > 0)
    return value - 1


@kernel
def code_integers(coder: Coder, values: Array) -> None:
    """Side information, without a model."""
    for place in range(len(values)):
        size = _code_size(coder, abs(values[place]))
        values[place] = -size if size and _code_bit(coder, 0.5, values[place] < 0) else size


def cost_of_integers(values: Array) -> float:
    return float((2 * np.floor(np.log2(abs(values) + 1)) + 1 + (values != 0)).sum())


@helper
def _chance_of_more(coder: Coder, size: int) -> float:
    """That a magnitude of at least ``size`` is larger. (1 + x / 64)^64 stands for exp."""
    logit, model = 0.0, coder.model[min(size, _KINDS - 1)]
    for which in range(CONTEXTS):
        logit += model[which, coder.context[which], 0]
    odds = 1 + min(abs(logit), 12.0) / 64
    for _ in range(6):
        odds *= odds
    return (odds if logit > 0 else 1.0) / (1 + odds)


@helper
def code_coefficient(coder: Coder, value: int) -> int:
    size = int64(0)
    while size < _UNARY:
        chance, model = _chance_of_more(coder, size), coder.model[min(size, _KINDS - 1)]
        more = _code_bit(coder, chance, abs(value) > size)
        error, news = _RATE * (more - chance), chance * (1 - chance)
        for which in range(CONTEXTS):
            bucket = coder.context[which]
            evidence = model[which, bucket, 1] = min(model[which, bucket, 1] + news, _MEMORY)
            model[which, bucket, 0] += error / (evidence + _PRIOR)
        if not more:
            break
        size += 1
    if size == _UNARY:
        size += _code_size(coder, max(abs(value) - _UNARY, 0))
    return -size if size and _code_bit(coder, 0.5, value < 0) else size


@helper
def cheapest(coder: Coder, exact: float, price: float) -> tuple[int, float]:
    """The integer of least squared error plus ``price`` times its bits, and that cost."""
    target = abs(exact)
    nearest = int64(target + 0.5)
    if nearest > _UNARY:
        return (nearest if exact > 0 else -nearest), price * 2 * _UNARY
    best, least, reached = 0, np.inf, 1.0
    for size in range(nearest + 1):
        chance = _chance_of_more(coder, size)
        cost = (target - size) ** 2 - price * math.log2(reached * (1 - chance))
        best, least = (size, cost) if cost < least else (best, least)
        reached *= chance if size else chance / 2
    return (best if exact > 0 else -best), least
