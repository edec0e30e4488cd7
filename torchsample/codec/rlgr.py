"""Adaptive run-length Golomb-Rice coding (Malvar, 2006), as RAHT coders use it."""

import numpy as np

from .._jit.compile import Array, helper, inline, int64, kernel

_SCALE, _ESCAPE = 4, 32
_BIT, _RICE = range(2)  # The state: the place in the bytes, and the scaled Rice parameter.


@helper
def _put(data: Array, state: Array, value: int, bits: int) -> None:
    for place in range(state[_BIT], state[_BIT] + bits):
        data[place >> 3] |= (value >> (state[_BIT] + bits - 1 - place) & 1) << (7 - (place & 7))
    state[_BIT] += bits


@helper
def _take(data: Array, state: Array, bits: int) -> int:
    """Past the end it gives zeros, and the caller sees the overrun in the state."""
    value = 0
    for place in range(state[_BIT], state[_BIT] + bits):
        byte = data[place >> 3] if place >> 3 < len(data) else 0
        value = value << 1 | int64(byte) >> (7 - (place & 7)) & 1
    state[_BIT] += bits
    return value


@inline
def _adapt(state: Array, quotient: int) -> None:
    rice = state[_RICE]
    state[_RICE] = max(rice - 2, 0) if quotient == 0 else min(rice + quotient - 1, 128)


@helper
def _put_rice(data: Array, state: Array, value: int) -> None:
    low = state[_RICE] // _SCALE
    quotient = value >> low
    if quotient < _ESCAPE:
        _put(data, state, (1 << quotient + 1) - 2, quotient + 1)
    else:
        _put(data, state, int64(-1), int64(_ESCAPE))
    _put(data, state, value, low if quotient < _ESCAPE else 32)
    _adapt(state, quotient)


@helper
def _take_rice(data: Array, state: Array) -> int:
    low, ones = state[_RICE] // _SCALE, 0
    while ones < _ESCAPE and _take(data, state, int64(1)):
        ones += 1
    value = _take(data, state, low if ones < _ESCAPE else 32)
    value |= ones << low if ones < _ESCAPE else 0
    _adapt(state, value >> low)
    return value


@kernel
def _encode(symbols: Array, data: Array, state: Array) -> None:
    scaled, run, pending = 0, 0, False
    for symbol in symbols:
        value, k = 2 * symbol if symbol >= 0 else -2 * symbol - 1, scaled // _SCALE
        pending = k > 0 and value == 0
        if k == 0:
            _put_rice(data, state, value)
            scaled = scaled + 3 if value == 0 else max(scaled - 1, 0)
        elif value:
            _put(data, state, run, k + 1)
            _put_rice(data, state, value - 1)
            scaled, run = scaled - 1, 0
        else:
            run += 1
            if run == 1 << k:
                _put(data, state, int64(1), int64(1))
                scaled, run = scaled + 2, 0
    if pending:
        _put(data, state, run, scaled // _SCALE + 1)


@kernel
def _decode(data: Array, symbols: Array, state: Array) -> bool:
    scaled, place, count = 0, 0, len(symbols)
    while place < count and state[_BIT] <= 8 * len(data):
        k = scaled // _SCALE
        if k == 0:
            value = _take_rice(data, state)
            scaled = scaled + 3 if value == 0 else max(scaled - 1, 0)
        elif _take(data, state, int64(1)):
            place, scaled = place + (1 << k), scaled + 2
            if place == count and _take(data, state, scaled // _SCALE + 1):
                return False
            continue
        else:
            place += _take(data, state, k)
            if place >= count:
                break
            value, scaled = _take_rice(data, state) + 1, scaled - 1
        symbols[place] = -(value + 1 >> 1) if value & 1 else value >> 1
        place += 1
    return place == count and state[_BIT] <= 8 * len(data)


def encode(symbols: Array) -> bytes:
    """Code integers of magnitude below 2**31."""
    data = np.zeros(13 * len(symbols) + 8, np.uint8)
    state = np.array([0, 8])
    _encode(np.ascontiguousarray(symbols, np.int64), data, state)
    return data[: (state[_BIT] + 7) // 8].tobytes()


def decode(data: bytes, count: int) -> tuple[Array, int]:
    """``count`` integers from the start of ``data``, and the bytes that they took."""
    symbols = np.zeros(count, np.int64)
    state = np.array([0, 8])
    if not _decode(np.frombuffer(data, np.uint8).copy(), symbols, state):
        raise ValueError("the stream is corrupt: a channel ends early, or runs past its end")
    return symbols, (int(state[_BIT]) + 7) // 8
