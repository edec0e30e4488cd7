"""A weighted sum of several reconstructions, and the weights that suit each cloud.

``order="auto"`` and the samples file both use :class:`Blend`, each with its own parts.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._core.constants import MIN_DIVISOR
from .._core.functional import is_traced, needs_derivative
from .._core.layout import Variogram
from .._core.segment import arange_like
from .gather import weighted_sums
from .kriging import Clouds, local_interpolation, tie_to_positions
from .problem import HarmonicExtension

_PRIOR_STRENGTH = 4.0  # How strongly the prior weights count against the errors.


def scale_channels(x: Tensor, weight: Tensor) -> Tensor:
    """Return ``x * weight``, which is 0 at a weight of 0 even if ``x`` is not finite."""
    return x.where(weight != 0, 0.0) * weight


class SolvePart:
    """The solve of one order, as a part of a :class:`Blend`."""

    num_weights = 1
    weighs_samples = False  # It takes the blend weights of the points.

    def __init__(self, extension: HarmonicExtension, order: int) -> None:
        self.extension = extension
        self.order = order

    def solve(self, values: Tensor, tol: float | None) -> Tensor:
        x = self.extension.matvec(values.to(self.extension.dtype), self.order, tol)
        return x.to(values.dtype)

    def predict(self, values: Tensor, points: Tensor) -> list[Tensor]:
        return [self.solve(values, None)[points]]

    def matvec(self, values: Tensor, weights: Tensor, tol: float | None) -> Tensor:
        return scale_channels(self.solve(values, tol), weights[..., 0])

    def rmatvec(self, x: Tensor, weights: Tensor, tol: float) -> Tensor:
        scaled = scale_channels(x, weights[..., 0]).to(self.extension.dtype)
        return self.extension.rmatvec(scaled, self.order, tol).to(x.dtype)


class KrigingPart:
    """Kriging under several variograms, as a part of a :class:`Blend` with a weight for each.

    A *table* is the list of each point's nearest samples, followed by their kriging weights under
    each variogram. It outweighs the cloud, so ``block_size`` lets it be made in pieces.
    """

    weighs_samples = True  # It takes the blend weights of the samples.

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
        clouds = Clouds(
            self._pos[self._index],
            self._pos[points],
            None if batch is None else batch[self._index],
            None if batch is None else batch[points],
        )
        sources, *weights = local_interpolation(
            clouds, self._neighbors, self._variograms, self._dtype
        )
        if not (needs_derivative(self._pos) or is_traced()):
            return [sources, *weights]
        # The gradient goes straight to the rows of `pos`. Through `pos[index]`, the CPU compiler of
        # torch 2.13 can add it after it has read the sum.
        rows = self._index[sources]
        pairs = zip(weights, self._variograms, strict=True)
        return [sources, *(tie_to_positions(w, self._pos, clouds.pos_y, rows, v) for w, v in pairs)]

    def keep_tables(self) -> None:
        """Make the tables now and keep them, for a part that is applied more than once."""
        self._kept_tables = [self._make_table(block) for block in self._blocks]

    def _tables(self) -> Iterator[tuple[slice, list[Tensor]]]:
        for number, block in enumerate(self._blocks):
            yield block, self._kept_tables[number] if self._kept_tables else self._make_table(block)

    def predict(self, values: Tensor, points: Tensor) -> list[Tensor]:
        sources, *kriging = self._make_table(points)
        return [weighted_sums(values, sources, own) for own in kriging]

    def matvec(self, values: Tensor, weights: Tensor, tol: float | None) -> Tensor:
        scaled = [scale_channels(values, weight) for weight in weights.unbind(2)]
        blocks = []
        for _, (sources, *kriging) in self._tables():
            sums = [weighted_sums(x, sources, own) for x, own in zip(scaled, kriging, strict=True)]
            blocks.append(sum(sums[1:], sums[0]))
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    def rmatvec(self, x: Tensor, weights: Tensor, tol: float) -> Tensor:
        num_samples = self._index.shape[0]
        values = x.new_zeros(num_samples, x.shape[1])
        for block, (sources, *kriging) in self._tables():
            for own, weight in zip(kriging, weights.unbind(2), strict=True):
                sums = weighted_sums(x[block], sources, own, num_samples)
                values = values + scale_channels(sums, weight)
        return values


Part = SolvePart | KrigingPart


class Blend:
    """The linear map from the samples ``index`` to all points that sums ``parts`` with weights.

    The parts take ``P`` weights in all. ``blend_weights`` has the shape ``(B, C, P)``, with a row
    for each number in ``cloud``, or one for all points without it. Samples keep their values.
    """

    def __init__(self, index: Tensor, parts: Sequence[Part], cloud: Tensor | None = None) -> None:
        self.index = index
        self.parts = parts
        self.cloud = cloud

    def _split(self, blend_weights: Tensor) -> Iterator[tuple[Part, Tensor]]:
        pieces = blend_weights.split([part.num_weights for part in self.parts], 2)
        for part, weights in zip(self.parts, pieces, strict=True):
            if self.cloud is not None:
                weights = weights[self.cloud[self.index] if part.weighs_samples else self.cloud]
            yield part, weights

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
