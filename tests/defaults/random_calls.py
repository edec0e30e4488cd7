"""Seeded inputs of many shapes for every public call. ``test_memory_safety`` runs them."""

import random
import warnings

import torch
from clouds import AWKWARD, scatter, seeded
from public_calls import CALLS, FLAT, PADDED, differentiate

import torchsample as ts

SIZES = (1, 2, 15, 16, 17, 63, 64, 65, 129, 300)  # Around the sizes of the vectors and the tiles.


def draw_clouds(seed):
    rng = random.Random(seed)
    sizes = torch.tensor(rng.choices(SIZES, k=rng.randint(1, 4)))
    batch = (2 * torch.arange(len(sizes))).repeat_interleave(sizes)
    batch = batch[torch.randperm(len(batch), generator=seeded(seed))]
    pos = scatter(len(batch), rng.choice((1, 2, 3, 3, 3, 5, 20)), seed) ** rng.choice((1, 9))
    if rng.random() < 0.3:
        pos = (4 * pos).round()
    return pos.float(), batch


def draw_features(pos, seed):
    return scatter(len(pos), random.Random(seed).choice((1, 3, 4, 13, 17, 70)), seed).float()


def call_all(calls, pos, batch, seed):
    for name, call in calls.items():
        results, gradient, _ = differentiate(call, draw_features(pos, seed), pos, batch)
        results += [] if gradient is None else [gradient]
        assert not any(result.isnan().any() for result in results), (name, seed)


def sample_by_importance(seed):
    pos, batch = draw_clouds(seed)
    width = 10.0 ** -(seed % 4)
    importance = (-((pos - pos[0]).double().norm(dim=1) / width).square()).exp()
    for graph in (None, ts.build_graph(pos, batch)):
        index = ts.coverage_sample(pos, batch, graph=graph, importance=importance)
        assert len(index.unique()) == len(ts.fps(pos, batch)), seed


def main():
    warnings.simplefilter("ignore")
    for seed in range(24):
        call_all(FLAT | PADDED, *draw_clouds(seed), seed)
        sample_by_importance(seed)
    for seed, make in enumerate(AWKWARD.values()):
        pos = make().float()
        call_all(FLAT, pos, torch.zeros(len(pos), dtype=torch.int64), seed)
    for seed, size in enumerate((17, 64, 65, 700)):
        call_all(CALLS, scatter(size, 3, seed).float(), torch.arange(size) % 2, seed)
