"""A binary arithmetic coder, and the adaptive model of quantised coefficients.

One function serves the encoder and the decoder: it is given the value or finds it, and
returns it. A bit's odds are a product of one learned factor for each context.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit.compile import Array, helper, inline, int64, kernel

ENCODE, DECODE, REHEARSE = range(3)  # A rehearsal learns, and writes nothing.
CONTEXTS = 10
BUCKETS = 64  # The values that a context can take.
# A coder's state: its mode, its interval, the decoder's window on the bytes, and the next byte.
_MODE, _LOW, _HIGH, _VALUE, _PLACE = range(5)
_UNARY = 12  # Magnitudes are unary up to here.
_KINDS = 4  # The first unary bits have a model each, and the later ones share the last.
_WORD = 2**32 - 1
# A term of a logit moves by _RATE times the error, over its evidence plus _PRIOR.
_RATE = 0.3
_PRIOR = 1.5
_MEMORY = 150.0  # The cap on the evidence, which keeps the model adapting.


class Coder(NamedTuple):
    """The state of an encoder or a decoder, in arrays that kernels can change."""

    state: Array
    data: Array
    model: Array  # [kinds, contexts, buckets, 2]: a term of the logit, and its evidence.
    context: Array  # The buckets of the coefficient at hand.


def make_coder(mode: int, data: Array) -> Coder:
    value = 0
    place = 0
    if mode == DECODE:
        value = int.from_bytes(data[:4].tobytes().ljust(4, b"\0"), "big")
        place = 4
    return Coder(
        state=np.array([mode, 0, _WORD, value, place]),
        data=data,
        model=np.zeros((_KINDS, CONTEXTS, BUCKETS, 2)),
        context=np.zeros(CONTEXTS, np.int64),
    )


def make_rehearsal(coder: Coder) -> Coder:
    """Make a coder that goes on learning from a copy of the model, and writes nothing."""
    return make_coder(REHEARSE, coder.data)._replace(model=coder.model.copy())


def finish(coder: Coder) -> bytes:
    """Return the bytes so far, and one more; a decoder reads zeros after the end."""
    low, place = coder.state[[_LOW, _PLACE]].tolist()
    if place > len(coder.data):
        raise ValueError("the colours do not fit a stream at this step; use a larger one")
    return coder.data[:place].tobytes() + bytes([(low >> 24) + 1])


@inline
def decodes(coder: Coder) -> bool:
    return coder.state[_MODE] == DECODE


@helper
def _code_bit(coder: Coder, chance: float, bit: bool) -> bool:
    """Code a bit that is one with the given ``chance``, and return it."""
    state = coder.state
    data = coder.data
    if state[_MODE] == REHEARSE:
        return bit
    low, high = state[_LOW], state[_HIGH]
    share = int64(chance * 65534) + 1  # In 65,536ths, and neither none nor all.
    middle = low + (((high - low) * share) >> 16)
    if decodes(coder):
        bit = state[_VALUE] <= middle
    if bit:
        high = middle
    else:
        low = middle + 1
    while (low ^ high) >> 24 == 0:  # The top byte is settled.
        inside = state[_PLACE] < len(data)
        if decodes(coder):
            byte = data[state[_PLACE]] if inside else 0
            state[_VALUE] = ((state[_VALUE] << 8) & _WORD) | byte
        elif inside:
            data[state[_PLACE]] = low >> 24
        state[_PLACE] += 1
        low = (low << 8) & _WORD
        high = ((high << 8) & _WORD) | 255
    state[_LOW] = low
    state[_HIGH] = high
    return bit


@helper
def _code_size(coder: Coder, size: int) -> int:
    """Code a magnitude by the exponential Golomb code, each bit at even odds, and return it."""
    bits = 0
    while bits < 40 and _code_bit(coder, 0.5, ((size + 1) >> (bits + 1)) > 0):
        bits += 1
    value = 1
    for place in range(bits - 1, -1, -1):
        value = 2 * value + _code_bit(coder, 0.5, (((size + 1) >> place) & 1) > 0)
    return value - 1


@helper
def _code_sign(coder: Coder, size: int, negative: bool) -> int:
    """Code the sign of a magnitude other than zero, and return the signed number."""
    if size and _code_bit(coder, 0.5, negative):
        return -size
    return size


@kernel
def code_integers(coder: Coder, values: Array) -> None:
    """Code side information in place, without a model."""
    for place in range(len(values)):
        size = _code_size(coder, abs(values[place]))
        values[place] = _code_sign(coder, size, values[place] < 0)


def cost_of_integers(values: Array) -> float:
    """Count the bits that :func:`code_integers` would write."""
    magnitude_bits = 2 * np.floor(np.log2(abs(values) + 1)) + 1
    return float(magnitude_bits.sum() + np.count_nonzero(values))


@helper
def _chance_of_more(coder: Coder, size: int) -> float:
    """Return the chance that a magnitude of at least ``size`` is larger.

    (1 + x / 64)^64 stands for exp, whose last bits differ between machines.
    """
    logit = 0.0
    model = coder.model[min(size, _KINDS - 1)]
    for which in range(CONTEXTS):
        logit += model[which, coder.context[which], 0]
    odds = 1 + min(abs(logit), 12.0) / 64
    for _ in range(6):
        odds *= odds
    return (odds if logit > 0 else 1.0) / (1 + odds)


@helper
def code_coefficient(coder: Coder, value: int) -> int:
    """Code a coefficient under the contexts at hand, learn from it, and return it."""
    size = int64(0)
    while size < _UNARY:
        chance = _chance_of_more(coder, size)
        model = coder.model[min(size, _KINDS - 1)]
        more = _code_bit(coder, chance, abs(value) > size)
        error = _RATE * (more - chance)
        information = chance * (1 - chance)
        for which in range(CONTEXTS):
            bucket = coder.context[which]
            evidence = min(model[which, bucket, 1] + information, _MEMORY)
            model[which, bucket, 1] = evidence
            model[which, bucket, 0] += error / (evidence + _PRIOR)
        if not more:
            break
        size += 1
    if size == _UNARY:
        size += _code_size(coder, max(abs(value) - _UNARY, 0))
    return _code_sign(coder, size, value < 0)


@helper
def find_cheapest(coder: Coder, exact: float, price: float) -> tuple[int, float]:
    """Find the integer of least squared error plus ``price`` times its bits, and that cost."""
    target = abs(exact)
    nearest = int64(target + 0.5)
    if nearest > _UNARY:
        return (nearest if exact > 0 else -nearest), price * 2 * _UNARY
    best = 0
    least = np.inf
    reached = 1.0
    for size in range(nearest + 1):
        chance = _chance_of_more(coder, size)
        cost = (target - size) ** 2 - price * math.log2(reached * (1 - chance))
        if cost < least:
            best = size
            least = cost
        reached *= chance if size else chance / 2  # Beyond zero, the sign costs a bit.
    return (best if exact > 0 else -best), least
