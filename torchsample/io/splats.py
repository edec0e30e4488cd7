"""The colour of Gaussian splats: the constant term of their spherical harmonics."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from .conversion import as_array
from .table import Array

NAMES = ("f_dc_0", "f_dc_1", "f_dc_2")
_BASIS = 0.5 / np.sqrt(np.pi)


def is_splat(names: Container[str]) -> bool:
    return all(name in names for name in NAMES)


def color_of(columns: Mapping[str, Any]) -> Array:
    """Return the colour of splats as ``(N, 3)``, on a 0..255 scale that it may exceed."""
    terms = np.stack([as_array(columns[name]) for name in NAMES], 1)
    return np.nan_to_num(255 * (0.5 + _BASIS * terms))


def terms_of(color: Array) -> dict[str, Array]:
    """Return the fields of splats that give this colour on 0..255."""
    return dict(zip(NAMES, ((color / 255 - 0.5) / _BASIS).astype(np.float32).T, strict=True))
