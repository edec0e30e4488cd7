"""The blend that a samples file stores: order 1, order 2, sharp kriging and smooth kriging."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..._core.layout import Variogram
from ...graph import Graph
from ...io.table import Array
from ...reconstruction.blend import best_blend_weights
from ...reconstruction.fit import Fit
from ...reconstruction.gather import weighted_sums
from ...reconstruction.kriging import local_interpolation
from ...reconstruction.problem import HarmonicExtension
from ..fields.schema import Field, groups_of

Shares = tuple[float, ...]  # Of the four parts.
# Stored files depend on these, so they do not follow the constants of `order="auto"`.
_NEIGHBORS = 16
_VARIOGRAMS = Variogram(1.5, 0.02, exact=False), Variogram(1.0, 1.0, exact=False)
USUAL: Shares = 0.0, 0.3, 0.5, 0.2
_MOST_TESTED = 2**16  # Points whose errors decide the shares.
_WORTH_A_SOLVE = 1.002  # A part is left out if that costs under 0.01 dB.
_FIT_TOLERANCE = 1e-3  # Inner solves give directions only.


def of_order(order: int) -> Shares:
    return float(order == 1), float(order == 2), 0.0, 0.0


class Parts:
    """The four maps from the samples to all points. ``shares`` are ``(channels, 4)``."""

    def __init__(self, pos: Tensor, index: Tensor, graph: Graph) -> None:
        self.pos, self.index, self.graph = pos, index, graph
        self._kept: list[tuple[slice, list[Tensor]]] = []

    @cached_property
    def _harmonic(self) -> HarmonicExtension:
        return HarmonicExtension(self.index, self.graph, torch.float32)

    def _solved(self, values: Tensor, order: int, tol: float | None = None) -> Tensor:
        return self._harmonic.matvec(values.to(self._harmonic.dtype), order, tol).float()

    def _kriging_at(self, rows: slice | Tensor) -> list[Tensor]:
        sets = self.pos[self.index], self.pos[rows], None, None
        return local_interpolation(*sets, _NEIGHBORS, _VARIOGRAMS, torch.float32)

    def _kriging(self) -> Iterator[tuple[slice, list[Tensor]]]:
        """In blocks, as the weights of all points would outweigh the cloud."""
        size = max(2**18, len(self.index))
        blocks = (slice(start, start + size) for start in range(0, len(self.pos), size))
        yield from self._kept or ((rows, self._kriging_at(rows)) for rows in blocks)

    def matvec(self, values: Tensor, shares: Tensor, tol: float | None = None) -> Tensor:
        x = values.new_zeros(len(self.pos), values.shape[1])
        for order in (1, 2):
            if shares[:, order - 1].any():
                x.addcmul_(self._solved(values, order, tol), shares[:, order - 1])
        for rows, (sources, *weights) in self._kriging() if shares[:, 2:].any() else ():
            for weight, share in zip(weights, shares.T[2:], strict=True):
                x[rows].addcmul_(weighted_sums(values, sources, weight), share)
        return x.index_put_((self.index,), values)

    def _rmatvec(self, x: Tensor, shares: Tensor) -> Tensor:
        shares = shares if x.shape[1] == len(shares) else shares.mean(0, keepdim=True)
        rest = x.index_fill(0, self.index, 0.0)
        values = x[self.index]
        for order in (1, 2):
            if shares[:, order - 1].any():
                part = self._harmonic.rmatvec(rest.to(self._harmonic.dtype), order, _FIT_TOLERANCE)
                values.addcmul_(part.float(), shares[:, order - 1])
        for rows, (sources, *weights) in self._kept:
            for weight, share in zip(weights, shares.T[2:], strict=True):
                values.addcmul_(weighted_sums(rest[rows], sources, weight, len(values)), share)
        return values

    def fitted(self, x: Tensor, shares: Tensor) -> Tensor:
        """As ``fit_values``."""
        self._kept = list(self._kriging()) if shares[:, 2:].any() else []
        fit = Fit(x, self.index, self.graph)
        start = x[self.index]
        rebuilt = self.matvec(start, shares)
        forth = partial(self.matvec, shares=shares, tol=_FIT_TOLERANCE)
        values = fit.improve(start, rebuilt, forth, partial(self._rmatvec, shares=shares))
        return values.where(fit.error(self.matvec(values, shares)) < fit.error(rebuilt), start)

    def error_products(self, x: Tensor, own: int) -> Array:
        """``(channels, 4, 4)``: the sums over the first ``own`` points, from some of them."""
        rows = np.delete(np.arange(len(x)), self.index.numpy())
        rows = rows[rows < own]
        if len(rows) == 0 or x.shape[1] == 0:
            return np.zeros((x.shape[1], 4, 4))
        some = np.random.default_rng(0).choice(rows, min(len(rows), _MOST_TESTED), replace=False)
        tested = torch.from_numpy(np.sort(some))
        values = x[self.index]
        sources, *weights = self._kriging_at(tested)
        guesses = [self._solved(values, order)[tested] for order in (1, 2)]
        guesses += [weighted_sums(values, sources, weight) for weight in weights]
        errors = (torch.stack(guesses, 2) - x[tested, :, None]).numpy().transpose(1, 2, 0)
        errors = np.ascontiguousarray(errors, np.float64)
        return np.asarray(errors @ errors.transpose(0, 2, 1) * (len(rows) / len(some)))


def _best_of(products: Array, points: int, parts: list[int]) -> tuple[Array, float]:
    """The best shares of these parts alone, and their error."""
    usual = np.array(USUAL)[parts] + 1e-9
    shares = np.zeros(4)
    among = torch.from_numpy(products[np.ix_(parts, parts)])[None]
    shares[parts] = best_blend_weights(
        among, among.new_tensor([points]), (usual / usual.sum()).tolist()
    )[0].numpy()
    return shares, float(shares @ products @ shares)


def _blend(products: Array, points: int, fit: bool) -> Shares:
    # Order 1 and smooth kriging average the noise of the samples, which a fit does better.
    parts = [1, 2] if fit else [0, 1, 2, 3]
    shares, least = _best_of(products, points, parts)
    for spared in ((2, 3), (0,), (1,)):
        if fewer := [part for part in parts if part not in spared]:
            simpler, error = _best_of(products, points, fewer)
            if error <= _WORTH_A_SOLVE * least:
                parts, shares = fewer, simpler
    return tuple((np.diff((1000 * shares.cumsum()).round(), prepend=0) / 1000).tolist())


def best_blends(
    products: Array, channels: Sequence[Field], points: int, fit: bool
) -> dict[str, Shares]:
    """The shares of each field, from the products of its ``channels``. Colour has one blend."""
    blends: dict[str, Shares] = {}
    for group in groups_of(list(dict.fromkeys(channels))):
        shares = _blend(products[[field in group for field in channels]].sum(0), points, fit)
        blends |= {field.name: shares for field in group}
    return blends


def share_matrix(blends: dict[str, Shares], channels: Sequence[Field]) -> Tensor:
    rows = [blends[field.name] for field in channels]
    return torch.tensor(rows, dtype=torch.float32).reshape(len(rows), 4)
