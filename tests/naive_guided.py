"""GuidedReconstruction restated for one cloud, a point and a pair at a time, in float64."""

from math import copysign, exp, log, log1p, tanh
from typing import NamedTuple

import naive
import torch
from torch import Tensor


class Point(NamedTuple):
    pos: Tensor  # In units of the cloud's spacing.
    normal: Tensor
    side: float
    roughness: float
    sparsity: float
    guide: Tensor


def describe(pos, guide, fronts):
    distances, nearest = naive.squared_distances(pos, pos).sqrt().topk(24, largest=False)
    spacing = distances.mean(1).log().mean().exp()
    for i, here in enumerate(pos):
        variances, axes = torch.linalg.eigh(pos[nearest[i]].T.cov())
        inverse = 1 / (variances / variances.sum() + 1e-4)
        purity = (inverse**4).sum() / (inverse**2).sum() ** 2
        normal = axes[:, 0] * (8 * purity - 4).clamp(0, 1)
        front = pos.mean(0) - here if fronts is None else fronts[i]
        side = float((100 * normal @ front / front.norm()).clamp(-1, 1))
        if fronts is None:
            side *= min(float(front.norm() / spacing), 1)
        roughness = (5 - log(inverse.sum())) / 2
        sparsity = log(distances[i].mean() / spacing)
        yield Point(here / spacing, normal, side, roughness, sparsity, guide[i])


def length(a, b):
    return float((a.pos - b.pos).norm()) + 0.05


def shared(a, b):
    return [log(length(a, b)) / 2, log(1.001 - abs(a.normal @ b.normal)) / 2 + 1.5]


def view(a, b):
    height = float((b.pos - a.pos) @ a.normal)
    slope = height / length(a, b)
    unsigned = [log(abs(height) + 0.05) / 2, log(abs(slope) + 0.01) / 2 + 1]
    signed = [copysign(log1p(2 * abs(height)), height) * a.side, 2 * slope * a.side]
    return [*unsigned, *signed, a.roughness, a.sparsity]


def contrast(a, b):
    return (10 * (a.guide - b.guide).abs()).log1p().tolist()


def run(network, features):
    x = torch.tensor(features, dtype=torch.float64)
    *hidden, last = network.perceptron.layers
    for layer in hidden:
        x = layer(x).relu()
    return last(x)


def weigh_samples(network, point, samples, kriging):
    lengths = torch.tensor([length(point, s) for s in samples], dtype=torch.float64)
    farness = (lengths / lengths.mean()).log()
    change = torch.stack([s.guide - point.guide for s in samples])
    squares = change.square().sum(1)
    unlikeness = (squares / (squares.mean() + 1e-5) + 0.01).sqrt() - 1
    features = [
        [*shared(point, s), *view(point, s), *view(s, point), far, unlike, *contrast(point, s)]
        for s, far, unlike in zip(samples, farness.tolist(), unlikeness.tolist(), strict=True)
    ]
    output = run(network, features)
    blend, strength, ridge, confidence = 2 * output[:, 2:].mean(0)
    attention = (4 * output[:, 0] - 2 * farness).softmax(0)
    weight = attention + (blend + 2).sigmoid() * (kriging - attention)

    trust = (output[:, 1] - farness).softmax(0)
    error = weight @ change
    centred = change - trust @ change
    scale = trust @ centred.square().sum(1) + exp(6 * tanh(ridge / 6) - 7) + 0.01 * error @ error
    drift = -trust * (centred @ error) / scale
    return weight + (strength - 2).sigmoid() * drift, exp(6 * tanh(confidence / 6) + 2)


def weigh_edge(network, a, b):
    ends = [one + other for one, other in zip(view(a, b), view(b, a), strict=True)]
    return exp(5 * tanh(run(network, [*shared(a, b), *ends, *contrast(a, b)]) / 5) - 2)


@torch.no_grad()
def reconstruct(layer, values, index, graph, guide, normal):
    pos = graph.pos
    points = list(describe(pos, guide, normal))
    kriging = naive.kriging(pos[index], pos, layer.k)
    prior = values.new_empty(len(pos), values.shape[1])
    confidence = values.new_empty(len(pos))
    for i, point in enumerate(points):
        near = (pos[index] - pos[i]).norm(dim=1).argsort()[: layer.k]
        samples = [points[j] for j in index[near]]
        weight, confidence[i] = weigh_samples(layer.samples, point, samples, kriging[i, near])
        prior[i] = weight @ values[near]
    prior[index] = values
    if layer.edges is None:
        return prior

    adjacency = values.new_zeros(len(pos), len(pos))
    for i, j in graph.edge_index.T.tolist():
        adjacency[i, j] = weigh_edge(layer.edges, points[i], points[j])
    system = naive.penalty(adjacency, 1) + confidence.diag()
    system[index] = confidence.diag()[index]  # These rows now hold each sample to its value.
    return torch.linalg.solve(system, confidence[:, None] * prior)
