"""A weighted sum of several reconstructions, and the weights that suit each cloud.

``order="auto"`` and the samples file both use :class:`Blend`, each with its own parts.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.constants import MIN_DIVISOR
from .._core.functional import inside_autograd_function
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
# One sample in this many is held out to test the parts, up to a limit for each cloud.
_HOLDOUT_PERIOD = 8
_MAX_HOLDOUT = 8000
_HOLDOUT_TOLERANCE = 1e-3
# A held-out sample lies in a wider gap than the points to be rebuilt, which flatters smoothing.
# So these fractions of the mean error are added to each part's own.
_SMOOTHING_PENALTY = (-0.01, 0.0, 0.025)
# The weights where the samples say little, and how strongly they count against the errors.
_PRIOR_WEIGHTS = (0.3, 0.5, 0.2)
_PRIOR_WEIGHTS_WITHOUT_POSITIONS = (0.5, 0.5)
_PRIOR_STRENGTH = 4.0
# A prediction is not scored if more than this fraction of it comes from non-finite samples.
_MAX_MISSING_INFLUENCE = 0.02


def _scale(x: Tensor, weight: Tensor) -> Tensor:
    """Return ``x * weight``, which is 0 at a weight of 0 even if ``x`` is not finite."""
    return x.where(weight != 0, 0.0) * weight


class SolvePart:
    """The solve of one order, as a part of a :class:`Blend`."""

    num_weights = 1

    def __init__(self, extension: HarmonicExtension, order: int) -> None:
        self.extension = extension
        self.order = order

    def _solve(self, values: Tensor, tol: float | None) -> Tensor:
        x = self.extension.matvec(values.to(self.extension.dtype), self.order, tol)
        return x.to(values.dtype)

    def predict(self, values: Tensor, points: Tensor) -> list[Tensor]:
        return [self._solve(values, None)[points]]

    def matvec(self, values: Tensor, weights: Tensor, tol: float | None) -> Tensor:
        return _scale(self._solve(values, tol), weights[..., 0])

    def rmatvec(self, x: Tensor, weights: Tensor, tol: float) -> Tensor:
        scaled = _scale(x, weights[..., 0]).to(self.extension.dtype)
        return self.extension.rmatvec(scaled, self.order, tol).to(x.dtype)


class KrigingPart:
    """Kriging under several variograms, as a part of a :class:`Blend` with a weight for each.

    A *table* is the list of each point's nearest samples, followed by their kriging weights under
    each variogram. It outweighs the cloud, so ``block_size`` lets it be made in pieces.
    """

    def __init__(
        self,
        pos: Tensor,
        batch: Tensor | None,
        index: Tensor,
        neighbors: int,
        variograms: Sequence[Variogram],
        dtype: torch.dtype,
        block_size: int | None = None,
    ) -> None:
        self.num_weights = len(variograms)
        self._pos = pos
        self._batch = batch
        self._index = index
        self._neighbors = neighbors
        self._variograms = variograms
        self._dtype = dtype
        self._blocks = [slice(None)]
        if block_size is not None:
            starts = range(0, len(pos), block_size)
            self._blocks = [slice(start, start + block_size) for start in starts]
        self._kept_tables: list[list[Tensor]] = []

    def _make_table(self, points: slice | Tensor) -> list[Tensor]:
        batch = self._batch
        return local_interpolation(
            self._pos[self._index],
            self._pos[points],
            None if batch is None else batch[self._index],
            None if batch is None else batch[points],
            self._neighbors,
            self._variograms,
            self._dtype,
        )

    def keep_tables(self) -> None:
        """Make the tables now and keep them, for a part that is applied more than once."""
        self._kept_tables = [self._make_table(block) for block in self._blocks]

    def _weighted_tables(
        self, weights: Tensor
    ) -> Iterator[tuple[slice, Tensor, list[tuple[Tensor, Tensor | None]]]]:
        """Yield each block, its points' nearest samples, and the terms to sum for it.

        A term is a set of kriging weights, and the blend weight of each channel if these differ.
        """
        for number, block in enumerate(self._blocks):
            table = self._kept_tables[number] if self._kept_tables else self._make_table(block)
            sources, *kriging = table
            if weights.shape[1] == 1:  # All channels are blended alike, so one gather serves.
                by_point = weights.expand(self._pos.shape[0], -1, -1)[block].unbind(2)
                merged = kriging[0] * by_point[0]
                for own, weight in zip(kriging[1:], by_point[1:], strict=True):
                    merged = merged + own * weight
                yield block, sources, [(merged, None)]
            else:
                yield block, sources, list(zip(kriging, weights.unbind(2), strict=True))

    def predict(self, values: Tensor, points: Tensor) -> list[Tensor]:
        sources, *kriging = self._make_table(points)
        return [weighted_sums(values, sources, own) for own in kriging]

    def matvec(self, values: Tensor, weights: Tensor, tol: float | None) -> Tensor:
        blocks = []
        for _, sources, terms in self._weighted_tables(weights):
            sums = []
            for kriging, weight in terms:
                scaled = values if weight is None else _scale(values, weight)
                sums.append(weighted_sums(scaled, sources, kriging))
            blocks.append(sum(sums[1:], sums[0]))
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    def rmatvec(self, x: Tensor, weights: Tensor, tol: float) -> Tensor:
        num_samples = self._index.shape[0]
        values = x.new_zeros(num_samples, x.shape[1])
        for block, sources, terms in self._weighted_tables(weights):
            for kriging, weight in terms:
                sums = weighted_sums(x[block], sources, kriging, num_samples)
                values = values + (sums if weight is None else _scale(sums, weight))
        return values


Part = SolvePart | KrigingPart


class Blend:
    """The linear map from the samples ``index`` to all points that sums ``parts`` with weights.

    The parts take ``P`` weights in all. ``blend_weights`` has the shape ``(N, 1, P)`` to give each
    point its own, or ``(1, C, P)`` to give each channel its own. Samples keep their values.
    """

    def __init__(self, index: Tensor, parts: Sequence[Part]) -> None:
        self.index = index
        self.parts = parts

    def _split(self, blend_weights: Tensor) -> list[tuple[Part, Tensor]]:
        pieces = blend_weights.split([part.num_weights for part in self.parts], 2)
        return list(zip(self.parts, pieces, strict=True))

    def predict(self, values: Tensor, points: Tensor) -> Tensor:
        """Return each reconstruction on its own at ``points``, as ``(points, C, P)``."""
        return torch.stack([x for part in self.parts for x in part.predict(values, points)], 2)

    def matvec(self, values: Tensor, blend_weights: Tensor, tol: float | None = None) -> Tensor:
        """Map ``values`` of shape ``(S, C)`` to all points."""
        (first, weights), *others = self._split(blend_weights)
        x = first.matvec(values, weights, tol)
        for part, weights in others:
            x = x + part.matvec(values, weights, tol)
        return x.index_put((self.index,), values)

    def rmatvec(self, x: Tensor, blend_weights: Tensor, tol: float) -> Tensor:
        """Apply the transpose of :meth:`matvec` to ``x`` of shape ``(N, C)``."""
        between_samples = x.index_fill(0, self.index, 0.0)
        values = x[self.index]
        for part, weights in self._split(blend_weights):
            values = values + part.rmatvec(between_samples, weights, tol)
        return values


class AutomaticBlend(Blend):
    """The parts of ``order="auto"``: order 2 and two krigings, or both orders without positions."""

    def __init__(
        self,
        index: Tensor,
        graph: Graph,
        dtype: torch.dtype,
        tol: float | None = None,
        max_iter: int | None = None,
        *,
        keep_tables: bool = True,
    ) -> None:
        extension = HarmonicExtension(index, graph, dtype, tol, max_iter)
        self.dtype = extension.dtype
        self.tol = extension.tol
        if graph.pos is None:
            super().__init__(index, [SolvePart(extension, 2), SolvePart(extension, 1)])
            return
        # The solve has checked the values of `index`, but a compiler may change the order.
        safe_index = index.clamp(0, graph.num_nodes - 1)
        kriging = KrigingPart(
            graph.pos.detach(), graph.batch, safe_index, _NEIGHBORS, _VARIOGRAMS, self.dtype
        )
        if keep_tables:
            kriging.keep_tables()
        super().__init__(index, [SolvePart(extension, 2), kriging])


def best_blend_weights(products: Tensor, counts: Tensor, prior_weights: Sequence[float]) -> Tensor:
    """Find the weights w >= 0 with the sum 1 that minimise the blend's squared error, w^T G w.

    ``products`` of shape ``(B, P, P)`` has one G for each problem: the inner products of the parts'
    errors at ``counts`` points. The fewer those are, the nearer w stays to ``prior_weights``.
    """
    num_parts = products.shape[1]
    prior = products.new_tensor(prior_weights)
    eye = torch.eye(num_parts, dtype=products.dtype, device=products.device)
    mean_error = products.diagonal(dim1=1, dim2=2).mean(1).clamp(min=MIN_DIVISOR)[:, None, None]
    # As the weights sum to 1, their distance from the prior is a quadratic form too.
    prior_distance = (eye - prior) @ (eye - prior).T
    # The prior fades as more points are scored, but never quite to 0.
    strength = (_PRIOR_STRENGTH / counts.clamp(min=1e-3) ** 1.5 + 1e-12)[:, None, None]
    ridge = 1e-12 * strength * eye  # It keeps the system regular where two parts are equal.
    offset = 1.0  # It adds the same to the cost of every blend, and keeps that cost above 0.
    cost = products / mean_error + strength * prior_distance + ridge + offset

    # Solve on every subset of the parts, and take the best solution without a negative weight.
    bit_patterns = arange_like(2**num_parts, products)[1:, None]
    subsets = (bit_patterns >> arange_like(num_parts, products) & 1).bool()
    systems = torch.where(subsets[:, :, None] & subsets[:, None], cost[:, None], eye)
    ones = subsets.double()[..., None].expand(len(cost), -1, -1, -1)
    candidates = torch.linalg.solve_ex(systems, ones).result[..., 0]
    candidates = candidates / candidates.sum(2, keepdim=True)
    candidate_cost = torch.einsum("bsi,bij,bsj->bs", candidates, cost, candidates)
    best = candidate_cost.where((candidates >= 0).all(2), torch.inf).argmin(1)
    return candidates[arange_like(len(cost), cost), best]


def _holdout(csr: CSR, sample_of_row: Tensor) -> Tensor:
    """Mark the rows of the held-out samples, by a hash of their index within the cloud."""
    rows = (sample_of_row >= 0).nonzero()[:, 0]
    ptr = torch.searchsorted(rows, csr.ptr)
    cloud = ptr2index(ptr, len(rows))
    rank = invert_perm(lexsort(cloud, tie_hashes(csr, seed=0x5EED)[rows])) - ptr[cloud]
    chosen = rank < (ptr.diff() // _HOLDOUT_PERIOD).clamp(max=_MAX_HOLDOUT)[cloud]
    return torch.zeros_like(sample_of_row, dtype=torch.bool).index_fill_(0, rows[chosen], True)


def _replace_missing(values: Tensor, cloud: Tensor) -> Tensor:
    """Replace what is not finite by the last finite value of its cloud, or else by the next.

    The rows follow the Morton curve, so that value lies nearby. A cloud without one gets 0.
    """
    place = arange_like(len(values), cloud)[:, None]
    finite = values.isfinite()
    before = place.where(finite, 0).cummax(0).values
    after = place.where(finite, len(values) - 1).flip(0).cummin(0).values.flip(0)
    result = torch.zeros_like(values)
    for donor in (after, before):
        usable = finite.gather(0, donor) & (cloud[donor] == cloud[:, None])
        result = values.gather(0, donor).where(usable, result)
    return result


def _holdout_errors(
    blend: Blend, values: Tensor, cloud: Tensor, points: Tensor, truth: Tensor
) -> Tensor:
    """Return the errors ``(points, C, P)`` of the parts in float64, with 0 for those not scored.

    A non-finite sample only takes the errors near it, in its own channel, out of the score.
    """
    missing = ~values.isfinite()
    if missing.any():
        both = torch.cat([_replace_missing(values, cloud), missing.to(values.dtype)], 1)
        predictions, influence = blend.predict(both, points).chunk(2, 1)
        predictions = predictions.where(influence.abs() <= _MAX_MISSING_INFLUENCE, torch.nan)
    else:
        predictions = blend.predict(values, points)
    errors = (predictions - truth[..., None]).double()
    return errors.where(errors.isfinite().all(2, keepdim=True), 0.0)


def _fake_blend_weights(
    values: Tensor, index: Tensor, topology: list[Tensor], weight: Tensor, pos: Any
) -> Tensor:
    return values.new_empty(CSR(*topology).perm.shape[0], 2 if pos is None else 3)


@operation("blend_shares", fake=_fake_blend_weights)
def _blend_weights(
    values: Tensor, index: Tensor, topology: list[Tensor], weight: Tensor, pos: Tensor | None
) -> Tensor:
    csr = CSR(*topology)
    sample_of_row = checked_sample_map(index, csr)
    if len(index) == 0:
        return _fake_blend_weights(values, index, topology, weight, pos)
    batch = ptr2index(csr.ptr, len(csr.perm))[invert_perm(csr.perm)]
    held_out = _holdout(csr, sample_of_row)
    tested = sample_of_row[held_out]
    kept = sample_of_row[~held_out & (sample_of_row >= 0)]
    with inside_autograd_function():
        graph = assembled(csr, weight, pos, batch)
        blend = AutomaticBlend(
            index[kept], graph, values.dtype, _HOLDOUT_TOLERANCE, keep_tables=False
        )
        errors = _holdout_errors(
            blend, values[kept], batch[index[kept]], index[tested], values[tested]
        )

    products = (errors[..., None] * errors[..., None, :]).sum(1)
    ptr = counts2ptr(held_out)[csr.ptr]
    totals = segment_reduce(products.flatten(1), ptr).unflatten(1, products.shape[1:])
    if pos is not None:
        mean_error = totals.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
        penalty = totals.new_tensor(_SMOOTHING_PENALTY) * mean_error
        totals = totals + (penalty[:, None] + penalty[:, :, None]) / 2
    prior = _PRIOR_WEIGHTS_WITHOUT_POSITIONS if pos is None else _PRIOR_WEIGHTS
    return best_blend_weights(totals, ptr.diff().double(), prior).to(values.dtype)[batch]


def choose_blend_weights(values: Tensor, index: Tensor, graph: Graph) -> Tensor:
    """Find the weights of :class:`AutomaticBlend` that best predict some samples from the others.

    They have the shape ``(N, 1, P)``, are equal within a cloud, and count as constants.
    """
    csr, weight = csr_of(graph)
    weight = weight.detach().to(values.dtype)
    return _blend_weights(values.detach(), index, list(csr), weight, detached(graph.pos))[:, None]
