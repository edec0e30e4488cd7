"""``order="auto"``: for each channel of each cloud, the blend that best predicts its samples."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.constants import MIN_DIVISOR
from .._core.functional import inside_autograd_function
from .._core.layout import CSR, Variogram
from .._core.ops import detached, operation
from .._core.segment import (
    counts2ptr,
    invert_perm,
    lexsort,
    point_clouds,
    ptr2index,
    segment_reduce,
    tie_hashes,
)
from ..graph.graph import Graph, assembled, batch_of, csr_of, pos_of
from .blend import Blend, KrigingPart, SolvePart, best_blend_weights, scale_channels
from .boundary import checked_sample_map
from .missing import replace_missing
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
# The weights where the samples say little.
_PRIOR_WEIGHTS = (0.3, 0.5, 0.2)
_PRIOR_WEIGHTS_WITHOUT_POSITIONS = (0.5, 0.5)
# A prediction is not scored if more than this fraction of it comes from non-finite samples.
_MAX_MISSING_INFLUENCE = 0.02
# The weights are multiples of this. A small change of the input then leaves them as they are, so
# the gradient that takes them for constants is the true one.
_WEIGHT_STEP = 1 / 64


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
        self._solver = SolvePart(extension, 2)
        cloud = point_clouds(csr_of(graph).csr)
        # The solve has checked the values of `index`, but a compiler may change the order.
        index = index.clamp(0, graph.num_nodes - 1)
        pos = pos_of(graph)
        if pos is None:
            super().__init__(index, [self._solver, SolvePart(extension, 1)], cloud)
            return
        batch = None if batch_of(graph) is None else cloud
        kriging = KrigingPart(pos, batch, index, _NEIGHBORS, _VARIOGRAMS, self.dtype)
        if keep_tables:
            kriging.keep_tables()
        super().__init__(index, [self._solver, kriging], cloud)

    def matvec(self, values: Tensor, blend_weights: Tensor, tol: float | None = None) -> Tensor:
        """Blend the parts. Where kriging meets a NaN of another component, the solve serves."""
        (_, own_weights), (other, other_weights) = self._split(blend_weights)
        solved = self._solver.solve(values, tol)
        x = scale_channels(solved, own_weights[..., 0]) + other.matvec(values, other_weights, tol)
        return x.where(x.isfinite(), solved).index_put((self.index,), values)


def _holdout(csr: CSR, sample_of_row: Tensor) -> Tensor:
    """Mark the rows of the held-out samples, by a hash of their index within the cloud."""
    rows = (sample_of_row >= 0).nonzero()[:, 0]
    ptr = torch.searchsorted(rows, csr.ptr)
    cloud = ptr2index(ptr, len(rows))
    rank = invert_perm(lexsort(cloud, tie_hashes(csr, seed=0x5EED)[rows])) - ptr[cloud]
    chosen = rank < (ptr.diff() // _HOLDOUT_PERIOD).clamp(max=_MAX_HOLDOUT)[cloud]
    return torch.zeros_like(sample_of_row, dtype=torch.bool).index_fill_(0, rows[chosen], True)


def _holdout_errors(
    blend: Blend, values: Tensor, cloud: Tensor, points: Tensor, truth: Tensor
) -> Tensor:
    """Return the errors ``(points, C, P)`` of the parts in float64, with 0 for those not scored.

    A non-finite sample only takes the errors near it, in its own channel, out of the score.
    """
    missing = ~values.isfinite()
    if missing.any():
        both = torch.cat([replace_missing(values, cloud), missing.to(values.dtype)], 1)
        predictions, influence = blend.predict(both, points).chunk(2, 1)
        predictions = predictions.where(influence.abs() <= _MAX_MISSING_INFLUENCE, torch.nan)
    else:
        predictions = blend.predict(values, points)
    errors = (predictions - truth[..., None]).double()
    return errors.where(errors.isfinite().all(2, keepdim=True), 0.0)


def _in_own_units(errors: Tensor, ptr: Tensor) -> Tensor:
    """Scale the errors of each channel and cloud to at most 1, so that no square overflows."""
    largest = segment_reduce(errors.abs().amax(2), ptr, "max").clamp(min=MIN_DIVISOR)
    return errors / largest[ptr2index(ptr, len(errors)), :, None]


def _sum_products(errors: Tensor, ptr: Tensor) -> Tensor:
    """Return [B, C, P, P]: the inner products of the parts' errors [T, C, P] in each cloud."""
    products = errors[..., None] * errors[..., None, :]
    return segment_reduce(products.flatten(1), ptr).unflatten(1, products.shape[1:])


def _minimise(products: Tensor, ptr: Tensor, has_positions: bool) -> Tensor:
    """Return the weights [B, C, P] of least error."""
    clouds, channels, parts, _ = products.shape
    totals = products.flatten(0, 1)
    if has_positions:
        mean_error = totals.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
        penalty = totals.new_tensor(_SMOOTHING_PENALTY) * mean_error
        totals = totals + (penalty[:, None] + penalty[:, :, None]) / 2
    prior = _PRIOR_WEIGHTS if has_positions else _PRIOR_WEIGHTS_WITHOUT_POSITIONS
    counts = ptr.diff().double().repeat_interleave(channels)
    return best_blend_weights(totals, counts, prior).view(clouds, channels, parts)


def _round_weights(weights: Tensor) -> Tensor:
    """Round the running sums, so that the weights still add up to 1."""
    sums = (weights.cumsum(2) / _WEIGHT_STEP).round() * _WEIGHT_STEP
    return pad(sums, (1, 0)).diff()


def _test_parts(
    values: Tensor, index: Tensor, csr: CSR, weight: Tensor, pos: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Predict some samples from the others. Return the errors, and the range of each cloud's."""
    sample_of_row = checked_sample_map(index, csr)
    batch = point_clouds(csr)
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
    return errors, counts2ptr(held_out)[csr.ptr]


def _fake_blend_weights(
    values: Tensor, index: Tensor, topology: list[Tensor], weight: Tensor, pos: Any,
    by_channel: bool = False,
) -> Tensor:  # fmt: skip
    csr = CSR(*topology)
    rows = (csr.ptr.shape[0] - 1, values.shape[1]) if by_channel else csr.perm.shape
    return values.new_zeros(*rows, 2 if pos is None else 3)


@operation("blend_shares", fake=_fake_blend_weights)
def _blend_weights(
    values: Tensor,
    index: Tensor,
    topology: list[Tensor],
    weight: Tensor,
    pos: Tensor | None,
    by_channel: bool = False,
) -> Tensor:
    """Programs exported before 0.4.0 have no ``by_channel``, and get one blend for each point."""
    csr = CSR(*topology)
    if values.numel() == 0:
        return _fake_blend_weights(values, index, topology, weight, pos, by_channel)
    errors, ptr = _test_parts(values, index, csr, weight, pos)
    if by_channel:
        weights = _minimise(_sum_products(_in_own_units(errors, ptr), ptr), ptr, pos is not None)
        return _round_weights(weights).to(values.dtype)
    shared = _minimise(_sum_products(errors, ptr).sum(1, keepdim=True), ptr, pos is not None)
    return shared[point_clouds(csr), 0].to(values.dtype)


def choose_blend_weights(values: Tensor, index: Tensor, graph: Graph) -> Tensor:
    """Find the weights [B, C, P] of :class:`AutomaticBlend` that best predict the samples."""
    csr, weight = csr_of(graph)
    weight = weight.detach().to(values.dtype)
    return _blend_weights(values.detach(), index, list(csr), weight, detached(pos_of(graph)), True)
