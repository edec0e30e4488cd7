"""Adaptive run-length Golomb-Rice coding (Malvar, 2006), as RAHT coders use it."""

import numpy as np

from .._jit.compile import Array, helper, inline, int64, kernel

_SCALE = 4  # The two adaptive parameters are kept in quarters.
_ESCAPE = 32  # So many ones announce a value in 32 plain bits.
_FIRST_RICE = 2 * _SCALE
_BIT, _RICE = range(2)  # The state: the place in the bytes, and the scaled Rice parameter.


@helper
def _put(data: Array, state: Array, value: int, bits: int) -> None:
    """Write the low ``bits`` of ``value``, the highest first."""
    for place in range(state[_BIT], state[_BIT] + bits):
        bit = (value >> (state[_BIT] + bits - 1 - place)) & 1
        data[place >> 3] |= bit << (7 - (place & 7))
    state[_BIT] += bits


@helper
def _take(data: Array, state: Array, bits: int) -> int:
    """Read a number of ``bits``. Past the end they are zeros, and the state shows the overrun."""
    value = 0
    for place in range(state[_BIT], state[_BIT] + bits):
        byte = data[place >> 3] if place >> 3 < len(data) else 0
        bit = (int64(byte) >> (7 - (place & 7))) & 1
        value = (value << 1) | bit
    state[_BIT] += bits
    return value


@inline
def _adapt(state: Array, quotient: int) -> None:
    """Move the Rice parameter toward the one that gives quotients of 1."""
    rice = state[_RICE]
    state[_RICE] = max(rice - 2, 0) if quotient == 0 else min(rice + quotient - 1, 128)


@helper
def _put_rice(data: Array, state: Array, value: int) -> None:
    low_bits = state[_RICE] // _SCALE
    quotient = value >> low_bits
    if quotient < _ESCAPE:
        _put(data, state, (1 << (quotient + 1)) - 2, quotient + 1)  # Ones, and then a zero.
        _put(data, state, value, low_bits)
    else:
        _put(data, state, int64(-1), int64(_ESCAPE))
        _put(data, state, value, int64(32))
    _adapt(state, quotient)


@helper
def _take_rice(data: Array, state: Array) -> int:
    low_bits = state[_RICE] // _SCALE
    ones = 0
    while ones < _ESCAPE and _take(data, state, int64(1)):
        ones += 1
    if ones < _ESCAPE:
        value = (ones << low_bits) | _take(data, state, low_bits)
    else:
        value = _take(data, state, int64(32))
    _adapt(state, value >> low_bits)
    return value


@kernel
def _encode(symbols: Array, data: Array, state: Array) -> None:
    """Write each value by itself while k is 0, and otherwise runs of up to 2**k zeros."""
    scaled_k = 0
    run = 0
    pending = False
    for symbol in symbols:
        value = 2 * symbol if symbol >= 0 else -2 * symbol - 1
        k = scaled_k // _SCALE
        pending = k > 0 and value == 0
        if k == 0:
            _put_rice(data, state, value)
            scaled_k = scaled_k + 3 if value == 0 else max(scaled_k - 1, 0)
        elif value:
            _put(data, state, run, k + 1)
            _put_rice(data, state, value - 1)
            scaled_k -= 1
            run = 0
        else:
            run += 1
            if run == 1 << k:
                _put(data, state, int64(1), int64(1))
                scaled_k += 2
                run = 0
    if pending:
        _put(data, state, run, scaled_k // _SCALE + 1)


@kernel
def _decode(data: Array, symbols: Array, state: Array) -> bool:
    """Mirror :func:`_encode`, and say whether the bits held exactly these symbols."""
    scaled_k = 0
    place = 0
    count = len(symbols)
    while place < count and state[_BIT] <= 8 * len(data):
        k = scaled_k // _SCALE
        if k == 0:
            value = _take_rice(data, state)
            scaled_k = scaled_k + 3 if value == 0 else max(scaled_k - 1, 0)
        elif _take(data, state, int64(1)):
            place += 1 << k
            scaled_k += 2
            if place == count and _take(data, state, scaled_k // _SCALE + 1):
                return False
            continue
        else:
            place += _take(data, state, k)
            if place >= count:
                break
            value = _take_rice(data, state) + 1
            scaled_k -= 1
        symbols[place] = -((value + 1) >> 1) if value & 1 else value >> 1
        place += 1
    return place == count and state[_BIT] <= 8 * len(data)


def encode(symbols: Array) -> bytes:
    """Code integers of magnitude below 2**31."""
    data = np.zeros(13 * len(symbols) + 8, np.uint8)
    state = np.array([0, _FIRST_RICE])
    _encode(np.ascontiguousarray(symbols, np.int64), data, state)
    return data[: (state[_BIT] + 7) // 8].tobytes()


def decode(data: bytes, count: int) -> tuple[Array, int]:
    """Decode ``count`` integers from the start of ``data``; also return the bytes they took."""
    symbols = np.zeros(count, np.int64)
    state = np.array([0, _FIRST_RICE])
    if not _decode(np.frombuffer(data, np.uint8).copy(), symbols, state):
        raise ValueError("the stream is corrupt: a channel ends early, or runs past its end")
    return symbols, (int(state[_BIT]) + 7) // 8
