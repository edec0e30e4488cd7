"""Check the solve's promise on seeded random systems, against exact solutions.

``python benchmarks/solver_sweep.py [SYSTEMS]`` writes its table in docs/performance.md. The tests
run the first few systems. The oracles are dense eliminations that share no code with the solvers.
"""

import argparse
import decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import DOCS, publish, table
from scipy.sparse.csgraph import connected_components
from torch import Tensor

import torchsample as ts

KINDS = ("default graph", "default graph, any confidence", "weights from 1e-30 to 1")
TORCH_EVERY = 5  # Plain torch is slow on small systems, so it gets every fifth.
DIGITS = 120  # Weights and confidences span 60 digits, and their squares twice as many.


class System(NamedTuple):
    kind: str
    graph: ts.Graph
    index: Tensor
    values: Tensor
    gradient: Tensor
    confidence: Tensor | None
    order: int


class Outcome(NamedTuple):
    """Errors are in levels, which are 1/255 of the range."""

    error: float
    gradient_error: float


def draw_positions(rng: np.random.Generator, count: int) -> np.ndarray:
    pos = rng.random((count, rng.integers(2, 4)))
    shape = rng.choice(["even", "uneven", "clusters"])
    if shape == "uneven":
        return pos**4
    if shape == "clusters":
        return pos[rng.integers(0, 6, count)] + 0.05 * rng.standard_normal(pos.shape)
    return pos


def draw_weights(rng: np.random.Generator, graph: ts.Graph) -> Tensor:
    """Weights that are faint at random, between groups, or where a grey value changes."""
    i, j = graph.edge_index.numpy()
    count = graph.num_nodes
    noise = np.triu(rng.random((count, count)))
    noise = (noise + noise.T)[i, j]
    digits = rng.uniform(2, 30)
    pattern = rng.choice(["random", "groups", "grey"])
    if pattern == "random":
        exponent = digits * noise
    elif pattern == "groups":
        group = rng.integers(0, 5, count)
        exponent = noise + digits * rng.random((5, 5))[group[i], group[j]]
        exponent = np.where(group[i] == group[j], noise, exponent)
    else:
        grey = rng.random(count)
        exponent = (digits * (grey[i] - grey[j])) ** 2
    exponents = np.zeros((count, count))
    exponents[i, j] = exponent.clip(max=30)
    return torch.from_numpy(10 ** -np.maximum(exponents, exponents.T)[i, j]).float()


def draw_channels(rng: np.random.Generator, pos: np.ndarray, channels: int) -> Tensor:
    """Noise, rare spikes, heavy tails or waves."""
    shape = len(pos), channels
    choices = (
        rng.standard_normal(shape),
        rng.random(shape) > 0.9,
        np.exp(3 * rng.standard_normal(shape)),
        100 + 50 * np.sin(pos @ rng.normal(0, 5, (pos.shape[1], channels))),
    )
    return torch.from_numpy(choices[rng.integers(len(choices))]).float()


def draw_confidence(rng: np.random.Generator, samples: int) -> Tensor:
    """One size from 1e-30 to 1e10 for all, or one for each with some zeros and infinities."""
    if rng.random() < 0.5:
        return torch.full((samples,), 10 ** rng.uniform(-30, 10))
    confidence = 10 ** rng.uniform(-30, 10, samples)
    chance = rng.random(samples - 1)
    confidence[1:][chance < 0.2] = 0
    confidence[1:][chance > 0.9] = np.inf
    return torch.from_numpy(confidence).float()


def draw_system(seed: int) -> System:
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    count = int(rng.integers(40, 300) if kind == KINDS[0] else rng.integers(12, 32))
    pos = draw_positions(rng, count)
    graph = ts.build_graph(torch.from_numpy(pos).float())
    if kind == KINDS[2]:
        graph = graph.with_weights(draw_weights(rng, graph))
    samples = max(round(count * 10 ** rng.uniform(-2, -0.2)), 2)
    index = rng.permutation(count)[:samples]
    channels = int(rng.choice([1, 3, 8, 32]))
    soft = kind == KINDS[1] or (kind == KINDS[2] and rng.random() < 0.3)
    return System(
        kind=kind,
        graph=graph,
        index=torch.from_numpy(index),
        values=draw_channels(rng, pos[index], channels),
        gradient=draw_channels(rng, pos, channels),
        confidence=draw_confidence(rng, samples) if soft else None,
        order=int(rng.integers(1, 3)),
    )


def eliminate(matrix: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve a positive definite system in the arithmetic of its entries."""
    if matrix.dtype == np.float64:
        return torch.linalg.solve(torch.from_numpy(matrix), torch.from_numpy(sides)).numpy()
    rows = np.hstack([matrix, sides])
    size = len(matrix)
    for i in range(size):
        rows[i, i:] /= rows[i, i]
        rows[i + 1 :, i + 1 :] -= np.outer(rows[i + 1 :, i], rows[i, i + 1 :])
    for i in reversed(range(size)):
        rows[:i, size:] -= np.outer(rows[:i, i], rows[i, size:])
    return rows[:, size:]


def exact_map(system: System) -> np.ndarray:
    """Return the matrix H [N, S] of the reconstruction. Only default graphs use float64."""
    adjacency = system.graph.adjacency().to_dense().double().numpy()
    index = system.index.numpy()
    confidence = np.full(len(index), np.inf)
    if system.confidence is not None:
        confidence = system.confidence.double().numpy()
    used = np.flatnonzero(confidence > 0)
    held = np.isinf(confidence)

    # A component without a sample takes the nearest one.
    pos = system.graph.pos.double().numpy()
    nearest = used[np.square(pos[:, None] - pos[index[used]]).sum(2).argmin(1)]
    h = np.eye(len(index))[nearest]
    component = connected_components(adjacency > 0, directed=False)[1]
    free = np.isin(component, component[index[used]])
    free[index[held]] = False
    pull = np.zeros_like(h)
    pull[index, range(len(index))] = np.where(held, 0.0, confidence)

    widen = np.asarray if system.kind == KINDS[0] else np.frompyfunc(decimal.Decimal, 1, 1)
    with decimal.localcontext(decimal.Context(prec=DIGITS)):
        adjacency = widen(adjacency)
        pull = widen(pull)
        degree = adjacency.sum(1)
        penalty = laplacian = np.diag(degree) - adjacency
        if system.order == 2:
            penalty = laplacian @ (laplacian / degree[:, None]) + laplacian / 10
        rows = (penalty + np.diag(pull.sum(1)))[free]
        sides = pull[free] - rows[:, ~free] @ widen(h[~free])
        h[free] = eliminate(rows[:, free], sides).astype(np.float64)
    return h


def check(system: System, h: np.ndarray, device: str = "cpu") -> Outcome:
    """Solve forward and backward with the current kernels, and compare with ``h``."""
    values = system.values.to(device, copy=True).requires_grad_()
    x = ts.reconstruct(
        values,
        system.index.to(device),
        system.graph.to(device),
        order=system.order,
        confidence=None if system.confidence is None else system.confidence.to(device),
    )
    (pulled,) = torch.autograd.grad(x, values, system.gradient.to(device))

    given = system.values.double().numpy()
    used = given if system.confidence is None else given[system.confidence.numpy() > 0]
    # No result can be nearer than float32 rounds it.
    level = np.ptp(used, axis=0) / 255 + 2.0**-22 * abs(used).max(0) + 1e-30
    error = abs(x.detach().cpu().numpy() - h @ given) / level
    incoming = system.gradient.double().numpy()
    gradient_level = abs(h).sum(0).max() * abs(incoming).max(0) / 255 + 1e-30
    gradient_error = abs(pulled.cpu().numpy() - h.T @ incoming) / gradient_level
    return Outcome(float(error.max()), float(gradient_error.max()))


def summarize(outcomes: list[Outcome]) -> list[str]:
    return [f"{len(outcomes):,}", *(f"{worst:.2f}" for worst in np.max(outcomes, 0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", type=int, nargs="?", default=5100)
    parser.add_argument("--docs", type=Path, default=DOCS)
    args = parser.parse_args()
    outcomes: dict[tuple[str, str], list[Outcome]] = {}
    for seed in range(args.systems):
        system = draw_system(seed)
        h = exact_map(system)
        for kernels in ("numba", "torch") if seed % TORCH_EVERY == 0 else ("numba",):
            with ts.use_kernels(kernels):
                outcome = check(system, h)
            outcomes.setdefault((system.kind, kernels), []).append(outcome)
            if not (outcome.error <= 1 and outcome.gradient_error <= 1):
                print(f"seed {seed}, {kernels}, order {system.order}: {outcome}", flush=True)
    titles = ["Systems", "Kernels", "Number", "Worst value", "Worst gradient"]
    rows = [[*key, *summarize(found)] for key, found in outcomes.items()]
    publish(args.docs / "performance.md", "sweep", table(titles, rows))


if __name__ == "__main__":
    main()
