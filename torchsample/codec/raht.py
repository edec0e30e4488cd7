"""The region-adaptive hierarchical transform (de Queiroz and Chou, 2016)."""

import math

import numpy as np

from .._jit.compile import Array, kernel


@kernel
def _plan(keys: Array, nodes: Array, weight: Array, pairs: Array, turns: Array) -> None:
    """List the merges in order: drop a bit of the keys, and merge the nodes that then match.

    ``weight`` ends up as each slot's tag, which is the weight of its last merge.
    """
    count = len(keys)
    merges = 0
    shift = 0
    while count > 1:
        shift += 1
        kept = 0
        place = 0
        while place < count:
            slot = nodes[place]
            nodes[kept] = slot
            kept += 1
            place += 1
            if place < count and keys[nodes[place]] >> shift == keys[slot] >> shift:
                later = nodes[place]
                total = weight[slot] + weight[later]
                pairs[merges, 0] = slot
                pairs[merges, 1] = later
                turns[merges, 0] = math.sqrt(weight[slot] / total)
                turns[merges, 1] = math.sqrt(weight[later] / total)
                weight[slot] = weight[later] = total
                merges += 1
                place += 1
        count = kept


@kernel
def _rotate(pairs: Array, turns: Array, values: Array, inverse: bool) -> None:
    """Apply the merges to ``values`` in place, or undo them from the last to the first."""
    for number in range(len(pairs)):
        merge = len(pairs) - 1 - number if inverse else number
        first, second = pairs[merge, 0], pairs[merge, 1]
        cosine = turns[merge, 0]
        sine = -turns[merge, 1] if inverse else turns[merge, 1]
        values[first], values[second] = (
            cosine * values[first] + sine * values[second],
            cosine * values[second] - sine * values[first],
        )


class Raht:
    """The orthonormal transform of values on ascending, distinct Morton keys."""

    def __init__(self, keys: Array) -> None:
        count = len(keys)
        self._pairs = np.empty((count - 1, 2), np.int64)
        self._turns = np.empty((count - 1, 2))
        tags = np.ones(count, np.int64)
        _plan(keys, np.arange(count), tags, self._pairs, self._turns)
        # One sort of packed keys orders the slots by descending tag, and then by number.
        packed = (-tags << 31) | np.arange(count)
        self._order = np.sort(packed) & (2**31 - 1)

    def __len__(self) -> int:
        return len(self._order)

    def forward(self, values: Array) -> Array:
        """Return the coefficients by descending tag, ties by slot."""
        values = np.array(values, np.float64)
        _rotate(self._pairs, self._turns, values, False)
        return values[self._order]

    def inverse(self, coefficients: Array) -> Array:
        values = np.empty(len(self))
        values[self._order] = coefficients
        _rotate(self._pairs, self._turns, values, True)
        return values
