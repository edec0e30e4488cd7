"""Rows of numbers in text, of the types that a header declares."""

import warnings
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ..table import Array
from .cells import is_number, without_thousands_spaces


def load(lines: list[str] | Path, dtype: Any, **options: Any) -> Array:
    """Call ``np.loadtxt``, quietly and strictly."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About empty lines.
        # NumPy before 2.3 would read 0.75 into an integer column as 0.
        warnings.filterwarnings("error", ".*integer via a float", DeprecationWarning)
        return np.loadtxt(lines, dtype, comments=None, **options)


def _convert(tokens: Array, dtype: np.dtype[Any], name: str) -> Array:
    """Convert the words of the field ``name`` to ``dtype``, which must hold them."""
    try:
        values = tokens.astype(np.float64)
    except ValueError as error:
        raise ValueError(f"the field {name!r} is not a number in every row ({error})") from None
    with np.errstate(all="ignore"):
        converted = values.astype(dtype)
    if dtype.kind != "f" and (converted != values).any():
        row = int((converted != values).argmax())
        raise ValueError(f"the field {name!r} of type {dtype} cannot be {values.flat[row]}")
    return converted


def _normalize(line: str) -> str:
    """Rewrite booleans, decimal commas and typographic signs as plain numbers."""
    line = without_thousands_spaces(line).lower().replace("true", "1").replace("false", "0")
    return line.replace(",", ".").replace("\u2212", "-")


def count_text_rows(lines: list[str], counted: int) -> int:
    """Count the rows, of which a header has ``counted`` so many. A footer of words is none."""
    further = (line.split() for line in lines[counted:])
    return counted + len(list(takewhile(lambda w: len(w) > 2 and is_number(w[0]), further)))


def typed_rows(lines: list[str], fields: list[tuple[str, Any, tuple[int, ...]]]) -> list[Array]:
    """Parse one line for each row into one array for each of ``fields`` (name, type and shape)."""
    layout = np.dtype([(f"f{n}", dtype, shape) for n, (_, dtype, shape) in enumerate(fields)])
    widths = [int(np.prod(shape)) for _, _, shape in fields]
    if sum(widths) * len(lines) > sum(map(len, lines)):
        raise ValueError("is truncated: its rows are too short for its fields")
    try:
        rows = load(lines, layout, ndmin=1)
        return [rows[name] for name in layout.names or ()]
    except ValueError:  # Decimal commas, integers written as 1.0, or a fault to name.
        cells = [_normalize(line).split() for line in lines]
    for number, row in enumerate(cells, 1):
        if len(row) != sum(widths):
            raise ValueError(f"point {number} has {len(row)} values in place of {sum(widths)}")
    parts = np.split(np.array(cells, object).reshape(-1, sum(widths)), np.cumsum(widths)[:-1], 1)
    return [
        _convert(part, np.dtype(dtype), name).reshape(-1, *shape)
        for part, (name, dtype, shape) in zip(parts, fields, strict=True)
    ]
