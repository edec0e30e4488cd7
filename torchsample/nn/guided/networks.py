"""The two small networks: one weighs each point's nearest samples, and one the graph's edges."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from .pairs import END_FEATURES, SHARED_FEATURES, Pairs

_SCORE_GAIN = 4.0  # Scores must grow large to shut a sample out, and this lets them do so sooner.
_POINT_GAIN = 2.0  # The same, for the outputs that belong to a point and not to one sample.
_MIN_GUIDE_VARIANCE = 1e-5
_DAMPING = 0.01  # It keeps the sum of the drift's absolute weights under 5.
_PAIRS_AT_ONCE = 8192  # The hidden features of this many pairs fit a CPU's cache.


class Perceptron(nn.Module):
    """Linear layers with ReLUs between, on features along the first axis.

    The last layer starts at zero, so an untrained one returns zeros.
    """

    def __init__(self, *widths: int) -> None:
        super().__init__()
        layers = [nn.Linear(inputs, outputs) for inputs, outputs in pairwise(widths)]
        nn.init.zeros_(layers[-1].weight)
        nn.init.zeros_(layers[-1].bias)
        self.layers = nn.ModuleList(layers)

    def forward(self, features: Tensor) -> Tensor:
        x = features.flatten(1)
        if x.is_cpu and not torch.compiler.is_compiling():
            x = torch.cat([self._run_layers(part) for part in x.split(_PAIRS_AT_ONCE, 1)], 1)
        else:
            x = self._run_layers(x)
        return x.unflatten(1, features.shape[1:])

    def _run_layers(self, x: Tensor) -> Tensor:
        for number, layer in enumerate(self.layers):
            if number > 0:
                x = x.relu_()
            assert isinstance(layer, nn.Linear)
            x = torch.addmm(layer.bias.to(x.dtype)[:, None], layer.weight.to(x.dtype), x)
        return x


def _bounded_exp(x: Tensor, limit: float, shift: float) -> Tensor:
    """Return about exp(x + shift), with x pressed to within ``limit`` of zero."""
    return (limit * (x / limit).tanh() + shift).exp()


def _softmax(score: Tensor, present: Tensor) -> Tensor:
    return score.masked_fill(~present, -torch.inf).softmax(0)


def _drift(weight: Tensor, trust: Tensor, change: Tensor, ridge: Tensor) -> Tensor:
    """Return weights [k, N] of sum 0, which make up for what ``weight`` misses of the guide.

    The values are regressed on the guide, with each sample counted by its ``trust``. That slope,
    times the error with which ``weight`` rebuilds the guide itself, is the correction.
    """
    error = (weight * change).sum(1, keepdim=True)
    centred = change - (trust * change).sum(1, keepdim=True)
    variance = (trust * centred.square().sum(0)).sum(0)
    damping = ridge + _DAMPING * error.square().sum((0, 1))
    return -trust * (centred * error).sum(0) / (variance + damping)


class SampleNetwork(nn.Module):
    """Weighs the ``k`` nearest samples of each point. It starts near the weights of kriging."""

    def __init__(self, guide_channels: int, hidden: int) -> None:
        super().__init__()
        inputs = SHARED_FEATURES + 2 * END_FEATURES + 2 + guide_channels
        self.perceptron = Perceptron(inputs, hidden, hidden, 6)

    def forward(self, pairs: Pairs, kriging: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """Return weights [k, N] of sum 1, and the confidence [N] in the prior that they give.

        ``present`` [k, N] is false for the places that only pad a point's samples to ``k``.
        """
        share = present.to(kriging.dtype) / present.sum(0)
        # Each sample's distance in space and along the guide, over the mean of the k samples.
        farness = (pairs.length / (share * pairs.length).sum(0)).log()
        squares = pairs.change.square().sum(0)
        mean_square = (share * squares).sum(0) + _MIN_GUIDE_VARIANCE
        unlikeness = (squares / mean_square + 0.01).sqrt() - 1
        features = [*pairs.shared, *pairs.start, *pairs.end, farness, unlikeness, *pairs.contrast()]

        # Two outputs belong to each sample. The other four are averaged over a point's samples.
        of_samples, of_point = self.perceptron(torch.stack(features)).split([2, 4])
        score, trust_score = of_samples.unbind(0)
        blend, strength, ridge, confidence = (_POINT_GAIN * (share * of_point).sum(1)).unbind(0)
        # The added constants set the start: mostly kriging, little drift, high confidence.
        attention = _softmax(_SCORE_GAIN * score - 2 * farness, present)
        weight = attention.lerp(kriging, (blend + 2).sigmoid())
        trust = _softmax(trust_score - farness, present)
        drift = _drift(weight, trust, pairs.change, _bounded_exp(ridge, 6, -7))
        return weight + (strength - 2).sigmoid() * drift, _bounded_exp(confidence, 6, 2)


class EdgeNetwork(nn.Module):
    """Weighs edges. Both directions of an edge have the same features, and so the same weight."""

    def __init__(self, guide_channels: int, hidden: int) -> None:
        super().__init__()
        self.perceptron = Perceptron(SHARED_FEATURES + END_FEATURES + guide_channels, hidden, 1)

    def forward(self, pairs: Pairs) -> Tensor:
        ends = [start + end for start, end in zip(pairs.start, pairs.end, strict=True)]
        features = torch.stack([*pairs.shared, *ends, *pairs.contrast()])
        return _bounded_exp(self.perceptron(features).squeeze(0), 5, -2)
