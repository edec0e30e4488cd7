"""Sampling and reconstruction tile by tile. The functions ``_..._tile`` may run on workers.

A job in one piece has a single tile, ``WholeWindow``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...graph import Graph
from ...graph.graph import batch_of, csr_of
from ...io.table import Array
from ...sampling.adaptive import priorities, rounds
from ..fields.schema import Columns, Field
from ..options import Amount
from ..tiles.executors import Executor
from ..tiles.partition import apportion
from ..tiles.windows import Tiles
from .rebuild import SampleValues, rebuild_whole
from .select import (
    GraphOptions,
    Selection,
    Settings,
    Stopwatch,
    better_order,
    choose_blends,
    guiding_channels,
    pick_samples,
    require_samples,
    squared_errors,
)
from .weights import StoredBlend, weight_matrix

Rows = Array | slice
SignalAt = Callable[[Rows], Tensor]  # Gives the signal at some rows of the cloud.


@dataclass
class _Window:
    """A tile's ``num_own`` points and then its overlap. ``samples`` are places among these."""

    pos: Tensor
    samples: Tensor
    num_own: int
    source: Graph | GraphOptions

    @cached_property
    def graph(self) -> Graph:
        return self.source if isinstance(self.source, Graph) else self.source.build(self.pos)

    @cached_property
    def blend(self) -> StoredBlend:
        return StoredBlend(self.pos, self.samples, self.graph)


def _pick_in_tile(pos: Tensor, settings: Settings) -> Array:
    if settings.amount.num_samples == 0:
        return np.empty(0, np.int64)
    no_guide = pos[:, :0]
    return pick_samples(pos, no_guide, settings.graph_options.build(pos), settings).numpy()


def _priorities_in_tile(window: _Window, guide: Tensor, order: int) -> Array:
    graph = window.graph
    row_of_point = csr_of(graph).csr.perm.argsort()
    return priorities(guide, window.samples, graph, order)[row_of_point[: window.num_own]].numpy()


def _errors_in_tile(window: _Window, guide: Tensor, orders: tuple[int, ...]) -> list[float]:
    return squared_errors(guide, window.samples, window.graph, orders, window.num_own)


def _error_products_in_tile(window: _Window, x: Tensor) -> Array:
    return window.blend.error_products(x, window.num_own)


def _fit_in_tile(window: _Window, x: Tensor, weights: Tensor) -> Tensor:
    return window.blend.fit(x, weights)[window.samples < window.num_own]


def _rebuild_tile(window: _Window, known: SampleValues) -> Columns:
    columns = rebuild_whole(known, window.pos, window.samples, window.graph)
    return {name: values[: window.num_own].copy() for name, values in columns.items()}


class TileWindows(NamedTuple):
    """Picks the samples tile by tile, and runs functions on the window of each."""

    tiles: Tiles
    graph_options: GraphOptions
    executor: Executor

    def map(
        self,
        function: Callable[..., Any],
        is_sample: Array,
        values_at: Callable[[Array], Any],
        *arguments: Any,
    ) -> Iterator[Any]:
        """Yield ``function(window, values_at(rows of the window), *arguments)`` for each tile."""

        def make_job(tile: int) -> tuple[Any, ...]:
            rows = self.tiles.window(tile, is_sample)
            window = _Window(
                pos=torch.from_numpy(self.tiles.pos[rows]),
                samples=torch.from_numpy(np.flatnonzero(is_sample[rows])),
                num_own=len(self.tiles.cores[tile]),
                source=self.graph_options,
            )
            return window, values_at(rows), *arguments

        jobs = (make_job(tile) for tile in range(len(self.tiles)))
        return self.executor.map(function, jobs, len(self.tiles))

    @property
    def cores(self) -> list[Array]:
        return self.tiles.cores

    def pick(self, guide_at: SignalAt, settings: Settings) -> Array:
        """Return a mask of the samples."""
        tiles = self.tiles
        counts = [settings.amount.out_of(sum(tiles.sizes(cloud))) for cloud in tiles.clouds]
        if settings.method == "adaptive":
            return _pick_adaptively(self, guide_at, settings, counts)
        return _pick_by_geometry(tiles, settings, counts, self.executor)


class WholeWindow:
    """Does the same for all points as one tile, whose graph and blend serve every step."""

    _window: _Window

    def __init__(self, pos: Tensor, graph: Graph) -> None:
        self.pos = pos
        self.graph = graph

    @property
    def cores(self) -> list[Array]:
        return [np.arange(len(self.pos))]

    def pick(self, guide_at: SignalAt, settings: Settings) -> Array:
        every_row = slice(None)
        guide = guide_at(every_row) if settings.method == "adaptive" else self.pos[:, :0]
        index = pick_samples(self.pos, guide, self.graph, settings)
        batch = batch_of(self.graph)
        if batch is None:
            require_samples([len(index)])
        else:
            require_samples(batch[index].bincount(minlength=int(batch.max()) + 1).tolist())
        self._window = _Window(self.pos, index, len(self.pos), self.graph)
        is_sample = np.zeros(len(self.pos), bool)
        is_sample[index.numpy()] = True
        return is_sample

    def map(
        self, function: Callable[..., Any], is_sample: Array, values_at: SignalAt, *arguments: Any
    ) -> Iterator[Any]:
        yield function(self._window, values_at(slice(None)), *arguments)


def _pick_by_geometry(
    tiles: Tiles, settings: Settings, counts: list[int], executor: Executor
) -> Array:
    """Return a mask of each cloud's number of samples, of which each tile picks its share."""
    amounts = []
    for cloud, count in zip(tiles.clouds, counts, strict=True):
        sizes = tiles.sizes(cloud)
        if settings.method == "uniform":  # One ratio gives one lattice for all tiles.
            amounts += [Amount(ratio=count / sum(sizes))] * len(cloud)
        else:
            amounts += [Amount(num_samples=share) for share in apportion(count, sizes)]
    jobs = (
        (torch.from_numpy(tiles.pos[core]), settings._replace(amount=amount))
        for core, amount in zip(tiles.cores, amounts, strict=True)
    )
    is_sample = np.zeros(len(tiles.pos), bool)
    for core, picks in zip(tiles.cores, executor.map(_pick_in_tile, jobs, len(tiles)), strict=True):
        is_sample[core[picks]] = True
    require_samples([is_sample[tiles.rows(cloud)].sum() for cloud in tiles.clouds])
    return is_sample


def _pick_adaptively(
    windows: TileWindows, guide_at: SignalAt, settings: Settings, counts: list[int]
) -> Array:
    """Run the rounds of ``adaptive_sample``: tiles rank their points, and a cloud's best win."""
    tiles = windows.tiles
    coverage = settings._replace(method="coverage")

    def measure_errors() -> list[float]:
        trial = _pick_by_geometry(tiles, coverage, counts, windows.executor)
        errors = windows.map(_errors_in_tile, trial, guide_at, settings.orders)
        return list(np.sum(list(errors), 0))

    order = better_order(settings.orders, measure_errors)
    sizes = [sum(tiles.sizes(cloud)) for cloud in tiles.clouds]
    first_counts, later_counts = rounds(torch.tensor(sizes), torch.tensor(counts))
    is_sample = _pick_by_geometry(tiles, coverage, first_counts.tolist(), windows.executor)
    priority = np.empty(len(tiles.pos), int)
    for additions in later_counts:
        results = windows.map(_priorities_in_tile, is_sample, guide_at, order)
        for core, own in zip(tiles.cores, results, strict=True):
            priority[core] = own
        for cloud, added in zip(tiles.clouds, additions.tolist(), strict=True):
            if added:
                rows = np.sort(tiles.rows(cloud))
                is_sample[rows[np.argpartition(priority[rows], -added)[-added:]]] = True
    return is_sample


def select_samples(
    windows: TileWindows | WholeWindow,
    signal_at: SignalAt,
    channels: list[Field],
    settings: Settings,
    watch: Stopwatch,
) -> Selection:
    """Pick the samples, and one blend for all tiles. ``channels`` has the signal's fields."""
    guide = guiding_channels(channels)
    if settings.method == "adaptive" and not guide:  # There is no quantity to adapt to.
        settings = settings._replace(method="coverage")
    with watch("sample"):
        is_sample = windows.pick(lambda rows: signal_at(rows)[:, guide], settings)
    index = np.flatnonzero(is_sample)

    def measure_products() -> Array:
        products = windows.map(_error_products_in_tile, is_sample, signal_at)
        return np.asarray(np.sum(list(products), 0))

    with watch("order"):
        num_unsampled = len(is_sample) - len(index)
        order, blends = choose_blends(settings, channels, num_unsampled, measure_products)
    if not settings.fit:
        return Selection(torch.from_numpy(index), order, blends, None)
    with watch("fit"):
        fitted = signal_at(index)
        results = windows.map(_fit_in_tile, is_sample, signal_at, weight_matrix(blends, channels))
        for core, values in zip(windows.cores, results, strict=True):
            fitted[np.searchsorted(index, core[is_sample[core]])] = values
    return Selection(torch.from_numpy(index), order, blends, fitted)


def rebuild_in_tiles(
    tiles: Tiles, known: SampleValues, index: Array, options: GraphOptions, executor: Executor
) -> Columns:
    """Do what ``rebuild_whole`` does, each tile from the samples in its window."""
    sample_of_point = np.full(len(tiles.pos), -1, tiles.cores[0].dtype)
    sample_of_point[index] = np.arange(len(index))
    is_sample = sample_of_point >= 0

    def known_at(rows: Array) -> SampleValues:
        return known.subset(sample_of_point[rows[is_sample[rows]]])

    columns = {
        name: np.empty((len(tiles.pos), *values.shape[1:]), values.dtype)
        for name, values in known.values.items()
    }
    results = TileWindows(tiles, options, executor).map(_rebuild_tile, is_sample, known_at)
    for core, own in zip(tiles.cores, results, strict=True):
        for name, values in own.items():
            columns[name][core] = values
    return columns
