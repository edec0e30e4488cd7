"""Random numbers that depend on a seed and a point's index within its cloud alone."""

import numpy as np
from torch import Tensor

from .._core.layout import Array

_DOMAIN = 0x7453616D  # Or the draws would repeat those of a cloud made by default_rng(0).


def make_generator(seed: Tensor | None, *stream: int) -> np.random.Generator:
    """Make the generator of a seed. Each ``stream`` gives independent draws."""
    return np.random.default_rng([_DOMAIN, 0 if seed is None else 1 + int(seed), *stream])


def arg_lowest(keys: Array, count: int) -> Array:
    """Return the places of the ``count`` lowest keys, in no order."""
    return np.argpartition(keys, count - 1)[:count]
