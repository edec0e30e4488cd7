"""Continuous fields as the solves take them, and back."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...io.table import Array
from .schema import Columns, Field, taken_apart


def _scale(field: Field) -> tuple[float, float]:
    low, high = field.span or (0.0, 0.0)
    return low, (high - low) / 255 or 1.0


def signal(fields: Sequence[Field], columns: Columns, rows: Array | slice = slice(None)) -> Tensor:
    """Quantities side by side as float32, each with its span on 0..255."""
    parts = [np.empty((len(next(iter(columns.values()))[rows]), 0), np.float32)]
    for field in fields:
        low, unit = _scale(field)
        values = columns[field.name][rows]
        scaled = ((values.astype(np.float64) - low) / unit).astype(np.float32)
        parts.append(scaled if scaled.ndim == 2 else scaled[:, None])
    return torch.from_numpy(np.concatenate(parts, 1))


def unscaled(fields: Sequence[Field], like: Columns, x: Tensor) -> Columns:
    """The inverse of :func:`signal`, in float64."""
    columns = taken_apart(fields, like, x.numpy())
    for field in fields:
        low, unit = _scale(field)
        columns[field.name] = columns[field.name].astype(np.float64) * unit + low
    return columns


def owners(fields: Sequence[Field], like: Columns) -> list[Field]:
    """The field of each channel of the signal."""
    return [field for field in fields for _ in range(int(np.prod(like[field.name].shape[1:])))]


def in_own_type(field: Field, values: Array) -> Array:
    low, high = field.span or (-np.inf, np.inf)
    if np.dtype(field.dtype).kind != "f":  # The top of a 64-bit range is no double.
        limits = np.iinfo(field.dtype)
        values = values.round()
        low = max(low, limits.min)
        high = min(high, np.nextafter(limits.max + 1.0, 0))
    return values.clip(low, high).astype(field.dtype)
