"""Sampling of one cloud or tile, as the commands do them."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ... import baselines
from ..._core.constants import DEFAULT_RATIO
from ..._core.formulas import sample_count
from ...graph import Graph, build_graph
from ...graph.build import NEIGHBORS
from ...io.table import Array
from ...reconstruction import reconstruct
from ...sampling import adaptive_sample, coverage_sample, rabs, rags
from ..fields.schema import Field, guiding
from ..names import PAPER_METHODS
from .weights import Parts, Shares, best_blends, of_order, share_matrix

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


class Choice(NamedTuple):
    """``order`` is the better of the two, and ``fitted`` the values to store if they are wanted."""

    index: Tensor  # type: ignore[assignment]
    order: int
    blends: dict[str, Shares]
    fitted: Tensor | None


def choose_blends(
    settings: Settings, channels: list[Field], points: int, products: Callable[[], Array]
) -> tuple[int, dict[str, Shares]]:
    """``products`` gives those of the errors at the ``points`` that are no samples."""
    if len(settings.orders) == 1 or not channels:
        return settings.orders[0], {f.name: of_order(settings.orders[0]) for f in channels}
    found = products()
    guide = guiding(channels)
    errors = found[[field in guide for field in channels]].sum(0).diagonal()
    return 1 + int(errors[:2].argmin()), best_blends(found, channels, points, settings.fit)


def sample_whole(
    pos: Tensor,
    x: Tensor,
    channels: list[Field],
    graph: Graph,
    settings: Settings,
    watch: Stopwatch,
) -> Choice:
    with watch("sample"):
        index = pick(pos, x[:, guiding_channels(channels)], graph, settings)
    require_samples(len(index))
    parts = Parts(pos, index, graph)
    with watch("order"):
        products = partial(parts.error_products, x, len(x))
        order, blends = choose_blends(settings, channels, len(x) - len(index), products)
    if not settings.fit:
        return Choice(index, order, blends, None)
    with watch("fit"):
        return Choice(index, order, blends, parts.fitted(x, share_matrix(blends, channels)))


def guiding_channels(channels: list[Field]) -> list[int]:
    guide = guiding(channels)
    return [number for number, field in enumerate(channels) if field in guide]
