"""The blend that a samples file stores: order 1, order 2, sharp kriging and smooth kriging."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._core.layout import Variogram
from ...graph import Graph
from ...io.table import Array
from ...reconstruction.blend import Blend, KrigingPart, Part, SolvePart, best_blend_weights
from ...reconstruction.fit import Fit
from ...reconstruction.problem import HarmonicExtension
from ..fields.schema import Field, groups_of

BlendWeights = tuple[float, ...]  # One weight for each of the four parts.
_ORDER_1, _ORDER_2, _SHARP, _SMOOTH = _ALL_PARTS = range(4)
# Stored files depend on these three, so they do not follow the constants of `order="auto"`.
_NEIGHBORS = 16
_VARIOGRAMS = Variogram(1.5, 0.02, exact=False), Variogram(1.0, 1.0, exact=False)
DEFAULT_WEIGHTS: BlendWeights = 0.0, 0.3, 0.5, 0.2
_MIN_KRIGING_BLOCK = 2**18
_MAX_TESTED = 2**16  # The errors at this many points decide the weights.
_NEGLIGIBLE_LOSS = 1.002  # A part is left out if that costs under 0.01 dB.
_FIT_TOLERANCE = 1e-3  # The solves of a fit give directions only.


def weights_of_order(order: int) -> BlendWeights:
    """Return the weights that make the blend a plain solve of this order."""
    return (1.0, 0.0, 0.0, 0.0) if order == 1 else (0.0, 1.0, 0.0, 0.0)


def weight_matrix(blends: dict[str, BlendWeights], channels: Sequence[Field]) -> Tensor:
    """Return the weights of each channel of a signal, as ``(C, 4)``."""
    rows = [blends[field.name] for field in channels]
    return torch.tensor(rows, dtype=torch.float32).reshape(len(rows), 4)


class StoredBlend:
    """The four parts, for the samples ``index`` of one cloud or stack. Signals are float32."""

    def __init__(self, pos: Tensor, index: Tensor, graph: Graph) -> None:
        self.pos = pos
        self.index = index
        self.graph = graph
        block_size = max(_MIN_KRIGING_BLOCK, len(index))
        self._kriging = KrigingPart(
            pos, graph.batch, index, _NEIGHBORS, _VARIOGRAMS, torch.float32, block_size
        )

    @cached_property
    def _extension(self) -> HarmonicExtension:
        return HarmonicExtension(self.index, self.graph, torch.float32)

    def _make_blend(self, weights: Tensor) -> tuple[Blend, Tensor]:
        """Make a blend of the parts that some channel uses, and return their weights for it."""
        parts: list[Part] = []
        used = []
        for column, order in ((_ORDER_1, 1), (_ORDER_2, 2)):
            if weights[:, column].any():
                parts.append(SolvePart(self._extension, order))
                used.append(column)
        if weights[:, [_SHARP, _SMOOTH]].any():
            parts.append(self._kriging)
            used += [_SHARP, _SMOOTH]
        return Blend(self.index, parts), weights[None, :, used]

    def rebuild(self, values: Tensor, weights: Tensor) -> Tensor:
        """Return the signal at all points, from its ``values`` at the samples."""
        if values.shape[1] == 0:
            return values.new_zeros(len(self.pos), 0)
        blend, weights = self._make_blend(weights)
        return blend.matvec(values, weights)

    def fit(self, x: Tensor, weights: Tensor) -> Tensor:
        """Return the values at the samples that rebuild ``x`` best, as ``fit_values`` does."""
        start = x[self.index]
        if x.shape[1] == 0:
            return start
        blend, weights = self._make_blend(weights)
        if self._kriging in blend.parts:
            self._kriging.keep_tables()

        def matvec(values: Tensor) -> Tensor:
            return blend.matvec(values, weights, _FIT_TOLERANCE)

        def rmatvec(residual: Tensor) -> Tensor:
            # The fit also asks for one column of ones, to scale the steps of all channels.
            is_full = residual.shape[1] == x.shape[1]
            own_weights = weights if is_full else weights.mean(1, keepdim=True)
            return blend.rmatvec(residual, own_weights, _FIT_TOLERANCE)

        fit = Fit(x, self.index, self.graph)
        rebuilt = blend.matvec(start, weights)
        values = fit.improve(start, rebuilt, matvec, rmatvec)
        is_better = fit.error(blend.matvec(values, weights)) < fit.error(rebuilt)
        return values.where(is_better, start)

    def error_products(self, x: Tensor, num_scored: int) -> Array:
        """Estimate the inner products of the parts' errors for each channel, as ``(C, 4, 4)``.

        They run over the first ``num_scored`` points, so that a tile can leave its overlap out.
        """
        rows = np.delete(np.arange(len(x)), self.index.numpy())
        rows = rows[rows < num_scored]
        if len(rows) == 0 or x.shape[1] == 0:
            return np.zeros((x.shape[1], 4, 4))
        drawn = np.random.default_rng(0).choice(rows, min(len(rows), _MAX_TESTED), replace=False)
        tested = torch.from_numpy(np.sort(drawn))
        blend, _ = self._make_blend(torch.ones(1, 4))
        errors = blend.predict(x[self.index], tested) - x[tested, :, None]
        by_channel = np.ascontiguousarray(errors.numpy().transpose(1, 2, 0), np.float64)
        return np.asarray(by_channel @ by_channel.transpose(0, 2, 1) * (len(rows) / len(drawn)))


def _best_weights_of(parts: list[int], products: Array, num_points: int) -> tuple[Array, float]:
    """Return the best weights that use only ``parts``, and their squared error."""
    prior = np.array(DEFAULT_WEIGHTS)[parts] + 1e-9
    own_products = torch.from_numpy(products[np.ix_(parts, parts)])[None]
    counts = own_products.new_tensor([num_points])
    best = best_blend_weights(own_products, counts, (prior / prior.sum()).tolist())
    weights = np.zeros(4)
    weights[parts] = best[0].numpy()
    return weights, float(weights @ products @ weights)


def _choose_weights(products: Array, num_points: int, fit: bool) -> BlendWeights:
    """Choose weights in thousandths, without the parts that would gain next to nothing."""
    # Order 1 and smooth kriging average the noise of the samples, which a fit does better.
    parts = [_ORDER_2, _SHARP] if fit else list(_ALL_PARTS)
    weights, least_error = _best_weights_of(parts, products, num_points)
    for dropped in ((_SHARP, _SMOOTH), (_ORDER_1,), (_ORDER_2,)):
        fewer = [part for part in parts if part not in dropped]
        if fewer:
            simpler, error = _best_weights_of(fewer, products, num_points)
            if error <= _NEGLIGIBLE_LOSS * least_error:
                parts = fewer
                weights = simpler
    # Rounding the running sum keeps the total at 1.
    thousandths = np.diff((1000 * weights.cumsum()).round(), prepend=0)
    return tuple((thousandths / 1000).tolist())


def choose_field_weights(
    products: Array, channels: Sequence[Field], num_points: int, fit: bool
) -> dict[str, BlendWeights]:
    """Choose each field's weights from the error products of its channels. Colour has one set."""
    blends: dict[str, BlendWeights] = {}
    for group in groups_of(list(dict.fromkeys(channels))):
        group_products = products[[field in group for field in channels]].sum(0)
        weights = _choose_weights(group_products, num_points, fit)
        blends |= {field.name: weights for field in group}
    return blends
