"""A blend of reconstructions, and the shares that suit each cloud."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.constants import MIN_DIVISOR
from .._core.functional import differentiated
from .._core.layout import CSR, Variogram
from .._core.ops import detached, operation
from .._core.segment import (
    arange_like,
    counts2ptr,
    invert_perm,
    lexsort,
    ptr2index,
    segment_reduce,
    tie_hashes,
)
from ..graph.graph import Graph, assembled, csr_of
from .boundary import checked_sample_map
from .gather import weighted_sums
from .kriging import local_interpolation
from .problem import HarmonicExtension

ORDERS = (1, 2, "auto")
_NEIGHBORS = 16
# Sharp, and smooth. A second point at a sample's position is a second measurement.
_VARIOGRAMS = Variogram(1.5, 0.02, exact=False), Variogram(1.0, 1.0, exact=False)
# A withheld sample lies in a wider gap than the points to be rebuilt, which flatters smoothing.
# So these shares of the mean error are added to each part's own.
_HANDICAP = (-0.01, 0.0, 0.025)
_WITHHELD_SHARE, _MAX_WITHHELD = 8, 8000
# The shares where the samples say little, and for how many withheld ones these count.
_USUAL, _USUAL_WITHOUT_POSITIONS, _PRIOR = (0.3, 0.5, 0.2), (0.5, 0.5), 4.0


class Blend:
    """Order 2 and two kinds of kriging; on a graph without positions, the two orders.

    ``shares`` [N, parts] are the same for all points of a cloud.
    """

    def __init__(
        self,
        index: Tensor,
        graph: Graph,
        dtype: torch.dtype,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.index = index
        self.harmonic = HarmonicExtension(index, graph, dtype, tol, max_iter)
        self.dtype, self.tol = self.harmonic.dtype, self.harmonic.tol
        self._local: list[Tensor] = []
        if graph.pos is not None:
            # The solve has checked the values of `index`, but a compiler may change the order.
            safe = index.clamp(0, graph.num_nodes - 1)
            pos = graph.pos.detach()
            batch = graph.batch
            sets = pos[safe], pos, None if batch is None else batch[safe], batch
            self._local = local_interpolation(*sets, _NEIGHBORS, _VARIOGRAMS, self.dtype)

    def parts(self, values: Tensor, tol: float | None = None) -> Tensor:
        """Each reconstruction on its own: [N, C, parts]."""
        found = [self.harmonic.matvec(values, 2, tol)]
        found += [weighted_sums(values, self._local[0], weight) for weight in self._local[1:]]
        if not self._local:
            found.append(self.harmonic.matvec(values, 1, tol))
        return torch.stack(found, 2).index_put((self.index,), values[..., None])

    def _kriging(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        sources, sharp, smooth = self._local
        return sources, sharp * shares[:, 1:2] + smooth * shares[:, 2:]

    def matvec(self, values: Tensor, shares: Tensor, tol: float | None = None) -> Tensor:
        x = self.harmonic.matvec(values, 2, tol) * shares[:, :1]
        if self._local:
            x = x + weighted_sums(values, *self._kriging(shares))
        else:
            x = x + self.harmonic.matvec(values, 1, tol) * shares[:, 1:]
        return x.index_put((self.index,), values)

    def rmatvec(self, x: Tensor, shares: Tensor, tol: float) -> Tensor:
        rest = x.index_fill(0, self.index, 0.0)
        values = x[self.index] + self.harmonic.rmatvec(rest * shares[:, :1], 2, tol)
        if self._local:
            return values + weighted_sums(rest, *self._kriging(shares), self.index.shape[0])
        return values + self.harmonic.rmatvec(rest * shares[:, 1:], 1, tol)


def error_products(errors: Tensor) -> Tensor:
    """[rows, parts, parts] in float64, from [rows, C, parts]. What is not finite counts as 0."""
    errors = errors.double().where(errors.isfinite().all(2, keepdim=True), 0.0)
    return (errors[..., None] * errors[..., None, :]).sum(1)


def best_shares(products: Tensor, counts: Tensor, usual_shares: Sequence[float]) -> Tensor:
    """The non-negative s that sum to 1 and make s^T G s least, for each G of ``products``.

    Each G comes from ``counts`` points, and the fewer those are, the nearer s is to the usual.
    """
    parts = products.shape[1]
    usual = products.new_tensor(usual_shares)
    eye = torch.eye(parts, dtype=products.dtype, device=products.device)
    size = products.diagonal(dim1=1, dim2=2).mean(1).clamp(min=MIN_DIVISOR)[:, None, None]
    # As the shares sum to 1, the distance from the usual ones is a quadratic form too.
    away = (eye - usual) @ (eye - usual).T
    weight = (_PRIOR / counts.clamp(min=1e-3) ** 1.5 + 1e-12)[:, None, None]
    cost = products / size + weight * away + 1e-12 * weight * eye + 1.0
    subsets = (
        arange_like(2**parts, products)[1:, None] >> arange_like(parts, products) & 1
    ).double()
    systems = cost[:, None] * subsets[:, :, None] * subsets[:, None] + eye * (1 - subsets)[:, None]
    found = torch.linalg.solve_ex(systems, subsets[..., None].expand(len(cost), -1, -1, -1)).result[
        ..., 0
    ]
    found = found / found.sum(2, keepdim=True)
    value = torch.einsum("bsi,bij,bsj->bs", found, cost, found)
    best = value.where((found >= 0).all(2), torch.inf).argmin(1)
    return found[arange_like(len(cost), cost), best]


def _withheld(csr: CSR, sample_of_row: Tensor) -> Tensor:
    """A mask of an eighth of each cloud's samples, by a hash of their index within the cloud."""
    rows = (sample_of_row >= 0).nonzero()[:, 0]
    ptr = torch.searchsorted(rows, csr.ptr)
    cloud = ptr2index(ptr, len(rows))
    rank = invert_perm(lexsort(cloud, tie_hashes(csr, seed=0x5EED)[rows])) - ptr[cloud]
    chosen = rank < (ptr.diff() // _WITHHELD_SHARE).clamp(max=_MAX_WITHHELD)[cloud]
    return torch.zeros_like(sample_of_row, dtype=torch.bool).index_fill_(0, rows[chosen], True)


def _fake_shares(
    values: Tensor, index: Tensor, topology: list[Tensor], weight: Tensor, pos: Any
) -> Tensor:
    return values.new_empty(CSR(*topology).perm.shape[0], 2 if pos is None else 3)


@operation("blend_shares", fake=_fake_shares)
def _blend_shares(
    values: Tensor, index: Tensor, topology: list[Tensor], weight: Tensor, pos: Tensor | None
) -> Tensor:
    csr = CSR(*topology)
    sample_of_row = checked_sample_map(index, csr)
    if len(index) == 0:
        return _fake_shares(values, index, topology, weight, pos)
    withheld = _withheld(csr, sample_of_row)
    cloud = ptr2index(csr.ptr, len(csr.perm))
    batch = cloud[invert_perm(csr.perm)]
    tested = sample_of_row[withheld]
    kept = sample_of_row[~withheld & (sample_of_row >= 0)]
    values = values.nan_to_num(0.0, 0.0, 0.0)  # The solve that follows warns of them.
    with differentiated():
        trial = HarmonicExtension(
            index[kept], assembled(csr, weight, pos, batch), values.dtype, 1e-3
        )
        guesses = [
            trial.matvec(values[kept], order)[index[tested]]
            for order in ((2, 1) if pos is None else (2,))
        ]
        if pos is not None:
            sets = pos[index[kept]], pos[index[tested]], batch[index[kept]], cloud[withheld]
            sources, *weights = local_interpolation(*sets, _NEIGHBORS, _VARIOGRAMS, values.dtype)
            guesses += [weighted_sums(values[kept], sources, each) for each in weights]
    products = error_products(torch.stack(guesses, 2) - values[tested, :, None])
    ptr = counts2ptr(withheld)[csr.ptr]
    totals = segment_reduce(products.flatten(1), ptr).unflatten(1, products.shape[1:])
    if pos is not None:
        extra = totals.new_tensor(_HANDICAP) * totals.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
        totals = totals + (extra[:, None] + extra[:, :, None]) / 2
    usual = _USUAL_WITHOUT_POSITIONS if pos is None else _USUAL
    return best_shares(totals, ptr.diff().double(), usual).to(values.dtype)[batch]


def automatic_shares(values: Tensor, index: Tensor, graph: Graph) -> Tensor:
    """The shares that best predict some of the samples from the others. They are constants."""
    csr, weight = csr_of(graph)
    weight = weight.detach().to(values.dtype)
    return _blend_shares(values.detach(), index, list(csr), weight, detached(graph.pos))
