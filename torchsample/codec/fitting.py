"""The encoder's choice of weights. Nothing here is part of the format."""

import numpy as np

from .._jit.compile import Array
from .arithmetic import cost_of_integers
from .features import TERMS

UNIT = 1 / 64  # Weights are multiples of this.
_LARGEST = 1024  # In units.


class Fit:
    """Least squares on rows that arrive in batches."""

    def __init__(self) -> None:
        self._gram = np.zeros((TERMS + 1, TERMS + 1))
        self._rows = 0

    def add(self, terms: Array, target: Array) -> None:
        rows = np.column_stack([terms, target])
        self._gram += rows.T @ rows
        self._rows += len(rows)

    def _error(self, weights: Array) -> float:
        """Return the sum of squared errors under ``weights``, which are in units."""
        vector = np.append(weights * UNIT, -1)
        return max(float(vector @ self._gram @ vector), 1e-9)

    def _solve(self, current: Array, usable: Array, ridge: float) -> Array:
        """Fit whole weights near ``current``: round one at a time, and let the others make up."""
        gram = self._gram[:TERMS, :TERMS]
        weights = current.astype(np.float64)
        free = usable.copy()
        strongest_first = np.flatnonzero(usable)[np.argsort(-gram.diagonal()[usable])]
        for term in strongest_first:
            slope = self._gram[:TERMS, TERMS] / UNIT - gram @ weights - ridge * (weights - current)
            system = gram[np.ix_(free, free)] + ridge * np.eye(free.sum())
            weights[free] += np.linalg.solve(system, slope[free])
            weights[term] = np.clip(weights[term].round(), -_LARGEST, _LARGEST)
            free[term] = False
        return weights.astype(np.int64)

    def choose_change(self, current: Array, usable: Array, price: float, coded: bool) -> Array:
        """Choose what to add to ``current``: nothing, unless it pays for its bits at ``price``.

        An error that is ``coded`` afterwards is worth no more than the bits that it takes.
        """
        best = np.zeros(TERMS, np.int64)
        best_gain = 0.0
        before = self._error(current)
        floor = 1e-10 * self._gram.trace() + 1e-9
        for ridge in (20, 200, 2000):
            weights = self._solve(current, usable, ridge * price + floor)
            after = self._error(weights)
            gain = before - after
            if coded:
                gain = min(gain, price * self._rows / 2 * np.log2(before / after))
            gain -= price * cost_of_integers(weights - current)
            if gain > best_gain:
                best = weights - current
                best_gain = gain
        return best
