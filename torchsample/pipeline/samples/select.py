"""Selecting the samples of one cloud or tile, and the blend that will rebuild it from them.

The *guide* is the part of the signal whose errors steer adaptive sampling: colour, if there is any.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ... import baselines
from ...graph import Graph, build_graph
from ...graph.build import NEIGHBORS
from ...io.table import Array
from ...reconstruction import reconstruct
from ...sampling import adaptive_sample, coverage_sample, rabs, rags
from ..fields.schema import Field, guiding_fields
from ..names import PAPER_BASELINES
from ..options import Amount
from .weights import (
    BlendWeights,
    choose_field_weights,
    weights_of_order,
)

MAX_NEIGHBORS = 64
_OWN_SAMPLERS: dict[str, Callable[..., Tensor]] = {
    "coverage": coverage_sample,
    "rags": rags,
    "rabs": rabs,
}


class GraphOptions(NamedTuple):
    """The arguments of ``build_graph`` that a samples file records."""

    weights: str
    k: int

    def build(self, pos: Tensor, batch: Tensor | None = None) -> Graph:
        return build_graph(pos, batch, weights=self.weights, k=self.k)


class Settings(NamedTuple):
    """The checked options of sampling. None stands for the method's default."""

    method: str
    amount: Amount
    fit: bool
    order: str | None
    k: int | None = None
    weights: str | None = None

    @property
    def graph_options(self) -> GraphOptions:
        weights = self.weights or ("paper" if self.method in PAPER_BASELINES else "adaptive")
        return GraphOptions(weights, self.k or NEIGHBORS[weights])

    @property
    def orders(self) -> tuple[int, ...]:
        """The orders of the solve that may be used: one, or both for a blend."""
        default = "1" if self.graph_options.weights == "paper" else "auto"
        order = self.order or default
        return (1, 2) if order == "auto" else (int(order),)

    @property
    def is_blended(self) -> bool:
        return len(self.orders) > 1


class Selection(NamedTuple):
    """The samples of a cloud, and how to rebuild it.

    Attributes:
        rows: The samples' rows in the cloud.
        order: The order of the solve, or for a blend the better of the two.
        blends: The blend weights of each continuous field.
        fitted: The signal to store at the samples, if a fit was asked for.
    """

    rows: Tensor
    order: int
    blends: dict[str, BlendWeights]
    fitted: Tensor | None


class Stopwatch(dict[str, float]):
    """The seconds spent in each stage. ``with watch("stage"):`` adds those of a block.

    The time in which numba compiles kernels, or loads them from its cache, does not count.
    """

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        from numba.core.event import install_timer

        compiling: list[float] = []
        start = time.perf_counter()
        with install_timer("numba:compiler_lock", compiling.append):
            yield
        self[stage] = self.get(stage, 0.0) + time.perf_counter() - start - sum(compiling)


def guiding_channels(channels: list[Field]) -> list[int]:
    """Return the columns of the signal that are the guide."""
    guide = guiding_fields(channels)
    return [number for number, field in enumerate(channels) if field in guide]


def squared_errors(
    x: Tensor, index: Tensor, graph: Graph, orders: Sequence[int], num_scored: int | None = None
) -> list[float]:
    """Rebuild ``x`` at each order, and sum the squared errors of the first ``num_scored`` rows."""
    totals = []
    for order in orders:
        errors = reconstruct(x[index], index, graph, order=order).clamp(0, 255) - x
        totals.append(float(np.square(errors[:num_scored].numpy()).sum(dtype=float)))
    return totals


def better_order(orders: Sequence[int], measure_errors: Callable[[], Sequence[float]]) -> int:
    """Return the order with the least error. The errors are measured only if there is a choice."""
    return orders[0] if len(orders) == 1 else orders[int(np.argmin(measure_errors()))]


def pick_samples(pos: Tensor, guide: Tensor, graph: Graph, settings: Settings) -> Tensor:
    """Run the sampler that ``settings`` names."""
    ratio, num_samples = settings.amount
    if settings.method in ("rags", "rabs") and settings.weights is None:
        # They pick on a graph of their own, and ``graph`` only rebuilds.
        sampler = _OWN_SAMPLERS[settings.method]
        return sampler(pos, graph.batch, ratio=ratio, num_samples=num_samples)
    if settings.method != "adaptive":
        sampler = _OWN_SAMPLERS.get(settings.method) or getattr(baselines, settings.method)
        return sampler(pos, ratio=ratio, num_samples=num_samples, graph=graph)

    def measure_errors() -> list[float]:
        trial = coverage_sample(pos, ratio=ratio, num_samples=num_samples, graph=graph)
        return squared_errors(guide, trial, graph, settings.orders)

    order = better_order(settings.orders, measure_errors)
    return adaptive_sample(
        guide, pos, ratio=ratio, num_samples=num_samples, graph=graph, order=order
    )


def require_samples(counts: Sequence[int]) -> None:
    """Refuse a cloud without samples, which only uniform sampling can give."""
    if min(counts) == 0:
        raise ValueError("has no point on the lattice of uniform sampling; choose another method")


def choose_blends(
    settings: Settings,
    channels: list[Field],
    num_unsampled: int,
    measure_products: Callable[[], Array],
) -> tuple[int, dict[str, BlendWeights]]:
    """Return the order and the blend weights of a :class:`Selection`.

    ``measure_products`` gives ``StoredBlend.error_products`` of the cloud, if there is a choice.
    """
    if not settings.is_blended or not channels:
        order = settings.orders[0]
        return order, {field.name: weights_of_order(order) for field in channels}
    products = measure_products()
    errors = products[guiding_channels(channels)].sum(0).diagonal()
    order = better_order(settings.orders, lambda: errors[:2])
    return order, choose_field_weights(products, channels, num_unsampled, settings.fit)
