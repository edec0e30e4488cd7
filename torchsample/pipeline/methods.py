"""Sampling and reconstruction of one cloud or tile, as the commands do them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import baselines
from .._core.constants import DEFAULT_RATIO
from .._core.formulas import sample_count
from ..graph import Graph, build_graph, knn
from ..graph.build import NEIGHBORS
from ..reconstruction import assign, fit_values, reconstruct
from ..sampling import adaptive_sample, coverage_sample, rabs, rags
from .names import PAPER_METHODS

_SAMPLERS: dict[str, Any] = {"coverage": coverage_sample, "rags": rags, "rabs": rabs}


class GraphOptions(NamedTuple):
    """The arguments of ``build_graph`` that a samples file records."""

    weights: str
    k: int

    def graph(self, pos: Tensor) -> Graph:
        return build_graph(pos, weights=self.weights, k=self.k)


class Settings(NamedTuple):
    method: str
    ratio: float | None
    count: int | None  # type: ignore[assignment]
    fit: bool
    order: str | None
    k: int | None = None

    @property
    def graph_options(self) -> GraphOptions:
        weights = "paper" if self.method in PAPER_METHODS else "adaptive"
        return GraphOptions(weights, self.k or NEIGHBORS[weights])

    @property
    def orders(self) -> tuple[int, ...]:
        order = self.order or ("1" if self.method in PAPER_METHODS else "auto")
        return (1, 2) if order == "auto" else (int(order),)

    def samples_of(self, points: int) -> int:
        return min(self.count or sample_count(self.ratio or DEFAULT_RATIO, points), points)


class Stopwatch(dict[str, float]):
    """Seconds by stage."""

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self[stage] = self.get(stage, 0.0) + time.perf_counter() - start


def squared_errors(
    x: Tensor, index: Tensor, graph: Graph, orders: tuple[int, ...], rows: int | None = None
) -> list[float]:
    """For each order, over the first ``rows`` points."""
    rebuilt = (reconstruct(x[index], index, graph, order=order) for order in orders)
    return [
        float(np.square((r.clamp(0, 255) - x)[:rows].numpy()).sum(dtype=float)) for r in rebuilt
    ]


def _better_order(guide: Tensor, index: Tensor, graph: Graph, orders: tuple[int, ...]) -> int:
    if len(orders) == 1:
        return orders[0]
    return min(zip(squared_errors(guide, index, graph, orders), orders, strict=True))[1]


def pick(pos: Tensor, guide: Tensor, graph: Graph, settings: Settings) -> Tensor:
    amount = {"ratio": settings.ratio, "num_samples": settings.count, "graph": graph}
    if settings.method != "adaptive":
        sampler = _SAMPLERS.get(settings.method) or getattr(baselines, settings.method)
        return sampler(pos, **amount)
    order = settings.orders[0]
    if len(settings.orders) > 1:
        order = _better_order(guide, _SAMPLERS["coverage"](pos, **amount), graph, settings.orders)
    return adaptive_sample(guide, pos, order=order, **amount)  # type: ignore[arg-type]


def require_samples(count: int) -> None:
    if count == 0:
        raise ValueError("has no point on the lattice of uniform sampling; choose another method")


def sample_whole(
    pos: Tensor, guide: Tensor, x: Tensor, graph: Graph, settings: Settings, watch: Stopwatch
) -> tuple[Tensor, int, Tensor | None]:
    """The samples, the order, and the fitted values of ``x`` if they are wanted."""
    with watch("sample"):
        index = pick(pos, guide, graph, settings)
    require_samples(len(index))
    with watch("order"):
        order = _better_order(guide, index, graph, settings.orders)
    if not settings.fit:
        return index, order, None
    with watch("fit"):
        return index, order, fit_values(x, index, graph, order=order)


def rebuild_whole(
    values: Tensor, index: Tensor, graph: Graph, order: int, categories: bool
) -> tuple[Tensor, Tensor | None]:
    """The quantities, and if there are ``categories``, the sample that each point copies."""
    return reconstruct(values, index, graph, order=order), assign(
        index, graph
    ) if categories else None


def three_neighbors(values: Tensor, index: Tensor, pos: Tensor) -> tuple[Tensor, Tensor]:
    """The usual interpolation by inverse squared distances, and the nearest sample."""
    nearest = knn(pos[index], pos, 3)[1].view(len(pos), -1)
    squares = (pos[index][nearest] - pos[:, None]).double().square().sum(2)
    weight = 1 / squares.clamp(min=1e-16)
    x = torch.einsum("nk,nkc->nc", (weight / weight.sum(1, keepdim=True)).float(), values[nearest])
    x[index], nearest[index, 0] = values, torch.arange(len(index))
    return x, nearest[:, 0]
