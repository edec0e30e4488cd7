"""How files store colour: its scale, its type, and the way to and from 0..255."""

from collections.abc import Iterable

import numpy as np

from .._core.notices import warn
from .errors import lose, option
from .table import CHANNELS, EIGHT_BITS, SIXTEEN_BITS, Array, Table

Storage = tuple[str, int]  # A colour's NumPy type, and its value for white.
WHITES = (1, 255, 65535)
# For each white, what programs multiply 8-bit colour by.
_STEPS = {1: (1 / 255,), 255: (1,), 65535: (257, 256)}
_HIGHLIGHT = 2  # Colour on 0..1 may overshoot this far.
_DARK = 16  # Colour on 0..255 has some value above this.


def _is_in_doubt(channels: list[Array], high: float) -> bool:
    """Tell whether a colour could be a bright one on 0..1 as well as a dark one on 0..255."""
    kind = np.result_type(*channels).kind
    if kind != "f":
        return kind == "i" and high == 1
    some = np.concatenate([channel[:: len(channel) // 4096 + 1] for channel in channels])
    some = some[some > 0]
    if high <= 1.001 or (some == some.round()).all():
        return False
    return bool(high < _DARK or np.median(some) <= 1)


def detect_storage(channels: list[Array], allow_nan: bool, white: int | None) -> Storage | None:
    """Judge how a colour is stored, or return None if the values are no colour.

    ``white`` is given by the user or by the file. It cannot be less than whole numbers reach.
    """
    dtype = np.result_type(*channels)
    if dtype == np.uint8:
        return EIGHT_BITS
    least = np.fmin if allow_nan else np.minimum
    most = np.fmax if allow_nan else np.maximum
    low = float(least.reduce([least.reduce(channel, initial=0) for channel in channels]))
    high = float(most.reduce([most.reduce(channel, initial=0) for channel in channels]))
    if not 0 <= low <= high <= 65535:
        return None
    if white and (dtype.kind == "f" or high <= white):
        return dtype.name, white
    if dtype.kind == "f" and high < _HIGHLIGHT:
        return dtype.name, 1
    if _is_in_doubt(channels, high):
        raise ValueError(
            f"its colour reaches {high:.4g}, which may be bright or dark; say whether white is "
            f"1, 255 or 65535 with {option('color_max')}"
        )
    return dtype.name, 65535 if high > 255 else 255


def usual_storage(channels: Iterable[Array], storage: Storage) -> Storage:
    """Return 8 or 16 bits, as viewers expect, if the colour is whole numbers in another type."""
    dtype, white = storage
    if white == 1 or dtype in ("uint8", "uint16"):
        return storage
    if not all(((channel == channel.round()) & (channel <= white)).all() for channel in channels):
        return storage
    return EIGHT_BITS if white == 255 else SIXTEEN_BITS


def with_usual_color(table: Table) -> Table:
    """Store the colour in its usual type, for a format that has no types. No value changes."""
    if "color" not in table.metadata:
        return table
    storage = usual_storage([table.columns[name] for name in CHANNELS], table.metadata["color"])
    columns = {name: table.columns[name].astype(storage[0], copy=False) for name in CHANNELS}
    return Table(table.columns | columns, {**table.metadata, "color": storage})


def _misfit(values: Array, step: float) -> Array:
    """Return how far each value lies from a multiple of ``step``, in steps."""
    steps = values / np.float64(step)
    return np.asarray(abs(steps - steps.round()))


def least_like_eight_bits(values: Array) -> list[int]:
    """Return the rows of a channel from which :func:`eight_bit_step` judges as from all."""
    if values.dtype == np.uint8 or len(values) == 0:
        return []
    steps = _STEPS[65535] + (_STEPS[1] if values.dtype.kind == "f" else ())
    with np.errstate(invalid="ignore"):
        return [int(_misfit(values, step).argmax()) for step in steps]


def eight_bit_step(table: Table) -> float | None:
    """Return the factor by which the table's colour is 8-bit colour, if it is exactly that."""
    dtype, white = table.metadata.get("color", EIGHT_BITS)
    if dtype == "uint8":
        return None
    channels = [table.columns[name] for name in CHANNELS]
    for step in _STEPS[white]:
        if all(((_misfit(c, step) < 1e-4) & (c < 255.5 * step)).all() for c in channels):
            return step
    return None


def to_eight_bits(values: Array, step: float) -> Array:
    """Round a channel to 8 bits, of which one level is ``step``. NaN becomes 0."""
    return (np.nan_to_num(values) / np.float64(step)).round().clip(0, 255).astype(np.uint8)


def quantize_color(color: Array, storage: Storage) -> Array:
    """Convert colour on a 0..255 scale to ``storage``. Floats on 0..1 keep their highlights."""
    dtype = np.dtype(storage[0])
    white = storage[1]
    top = None if dtype.kind == "f" and white == 1 else 255
    scaled = color.clip(0, top).astype(np.float64) * (white / 255)
    return (scaled if dtype.kind == "f" else scaled.round()).astype(dtype)


def detect_depth(color: Array) -> Storage:
    """Return 16 bits for colour on 0..255 that lies on their grid alone, and otherwise 8."""
    if (color == color.round()).all():
        return EIGHT_BITS
    return SIXTEEN_BITS if _misfit(color, 1 / 257).max() < 0.01 else EIGHT_BITS


def to_byte_scale(color: Array, storage: Storage | None) -> Array:
    """Return ``color``, or 255 times that if it can only be meant on 0..1."""
    if not 0 < color.max(initial=0) <= 1.001:
        return color
    if storage and np.dtype(storage[0]).kind == "f":
        lose("color is on a 0..255 scale, and is nearly black unless you multiply it by 255")
    elif not storage or _misfit(color, 255 / storage[1]).max() > 0.01:
        warn("color is on a 0..255 scale, but no value exceeds 1; it is multiplied by 255")
        return color * 255
    return color
