"""The signal: the continuous fields as the solves take them, in one matrix on one scale."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...io.table import Array, column_width
from .schema import Columns, Field, split_columns


def _offset_and_unit(field: Field) -> tuple[float, float]:
    """Return the field's value at 0 of the signal, and its change for a step of 1."""
    low, high = field.span or (0.0, 0.0)
    return low, (high - low) / 255 or 1.0


def to_signal(
    fields: Sequence[Field], columns: Columns, rows: Array | slice = slice(None)
) -> Tensor:
    """Put continuous fields side by side as float32, each with its span on 0..255."""
    any_column = next(iter(columns.values()))
    parts = [np.empty((len(any_column[rows]), 0), np.float32)]  # There may be no field.
    for field in fields:
        low, unit = _offset_and_unit(field)
        values = columns[field.name][rows]
        scaled = ((values.astype(np.float64) - low) / unit).astype(np.float32)
        parts.append(scaled if scaled.ndim == 2 else scaled[:, None])
    return torch.from_numpy(np.concatenate(parts, 1))


def from_signal(fields: Sequence[Field], like: Columns, x: Tensor) -> Columns:
    """Undo :func:`to_signal`, into float64 columns as wide as those of ``like``."""
    columns = split_columns(fields, like, x.numpy())
    for field in fields:
        low, unit = _offset_and_unit(field)
        columns[field.name] = columns[field.name].astype(np.float64) * unit + low
    return columns


def channel_fields(fields: Sequence[Field], like: Columns) -> list[Field]:
    """Return the field that each column of the signal belongs to."""
    return [field for field in fields for _ in range(column_width(like[field.name]))]


def cast_to_field(field: Field, values: Array) -> Array:
    """Round estimates to the field's type, and keep them within its span."""
    low, high = field.span or (-np.inf, np.inf)
    if np.dtype(field.dtype).kind != "f":
        limits = np.iinfo(field.dtype)
        values = values.round()
        low = max(low, limits.min)
        # The top of a 64-bit range is no double, so the bound is the double below it.
        high = min(high, np.nextafter(limits.max + 1.0, 0))
    return values.clip(low, high).astype(field.dtype)
