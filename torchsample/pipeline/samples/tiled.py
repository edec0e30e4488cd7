"""Sampling and reconstruction tile by tile. The underscored functions may run on workers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...graph.graph import csr_of
from ...io.table import Array
from ...sampling.adaptive import priorities, rounds
from ..fields.schema import Columns, Field
from ..tiles.executors import Executor
from ..tiles.windows import Tiles
from .rebuild import Known, rebuild_whole
from .select import (
    Choice,
    GraphOptions,
    Settings,
    choose_blends,
    guiding_channels,
    pick,
    require_samples,
    squared_errors,
)
from .weights import Parts, share_matrix

Signal = Callable[[Array], Tensor]  # The values of some rows.


def _pick(pos: Tensor, settings: Settings) -> Array:
    if settings.count == 0:
        return np.empty(0, np.int64)
    return pick(pos, pos[:, :0], settings.graph_options.graph(pos), settings).numpy()


def _rank(
    pos: Tensor, index: Tensor, own: int, guide: Tensor, graph_options: GraphOptions, order: int
) -> Array:
    graph = graph_options.graph(pos)
    return priorities(guide, index, graph, order)[csr_of(graph).csr.perm.argsort()[:own]].numpy()


def _errors(pos: Tensor, index: Tensor, own: int, guide: Tensor, settings: Settings) -> list[float]:
    return squared_errors(guide, index, settings.graph_options.graph(pos), settings.orders, own)


def _products(pos: Tensor, index: Tensor, own: int, x: Tensor, options: GraphOptions) -> Array:
    return Parts(pos, index, options.graph(pos)).error_products(x, own)


def _fit(
    pos: Tensor, index: Tensor, own: int, x: Tensor, options: GraphOptions, shares: Tensor
) -> Tensor:
    return Parts(pos, index, options.graph(pos)).fitted(x, shares)[index < own]


def _rebuild(pos: Tensor, index: Tensor, own: int, known: Known, options: GraphOptions) -> Columns:
    columns = rebuild_whole(known, pos, index, options.graph(pos))
    return {name: values[:own].copy() for name, values in columns.items()}


def _windows(tiles: Tiles, sampled: Array) -> Iterator[tuple[Array, tuple[Tensor, Tensor, int]]]:
    """Each window's rows; and its positions, its samples and how many points are its own."""
    for tile, core in enumerate(tiles.cores):
        rows = tiles.window(tile, sampled)
        index = torch.from_numpy(np.flatnonzero(sampled[rows]))
        yield rows, (torch.from_numpy(tiles.pos[rows]), index, len(core))


def _geometric_set(tiles: Tiles, settings: Settings, total: int, executor: Executor) -> Array:
    """A mask of the samples, of which each tile picks its share."""
    each = [settings._replace(ratio=None, count=share) for share in tiles.shares(total)]
    if settings.method == "uniform":  # One lattice for all tiles.
        each = [settings._replace(ratio=total / len(tiles.pos), count=None)] * len(each)
    positions = (torch.from_numpy(tiles.pos[core]) for core in tiles.cores)
    jobs = zip(positions, each, strict=True)
    sampled = np.zeros(len(tiles.pos), bool)
    for core, picks in zip(tiles.cores, executor.map(_pick, jobs, len(each)), strict=True):
        sampled[core[picks]] = True
    require_samples(sampled.sum())
    return sampled


def _better_order(
    tiles: Tiles, sampled: Array, guide: Signal, settings: Settings, executor: Executor
) -> int:
    if len(settings.orders) == 1:
        return settings.orders[0]
    jobs = ((*window, guide(rows), settings) for rows, window in _windows(tiles, sampled))
    return settings.orders[np.sum(list(executor.map(_errors, jobs, len(tiles.cores))), 0).argmin()]


def _adaptive_set(
    tiles: Tiles, guide: Signal, settings: Settings, total: int, executor: Executor
) -> Array:
    """The rounds of ``adaptive_sample``: tiles rank their points, and the best of all win."""
    coverage = settings._replace(method="coverage")
    sampled = _geometric_set(tiles, coverage, total, executor)
    if guide(tiles.cores[0][:1]).numel() == 0:
        return sampled
    options = settings.graph_options, _better_order(tiles, sampled, guide, settings, executor)
    first, later = rounds(torch.tensor(len(sampled)), torch.tensor(total))
    sampled, ranks = (
        _geometric_set(tiles, coverage, int(first), executor),
        np.empty(len(sampled), int),
    )
    for more in map(int, later):
        jobs = ((*window, guide(rows), *options) for rows, window in _windows(tiles, sampled))
        for core, own in zip(tiles.cores, executor.map(_rank, jobs, len(tiles.cores)), strict=True):
            ranks[core] = own
        sampled[np.argpartition(ranks, -more)[-more:]] = True
    return sampled


def sample_in_tiles(
    tiles: Tiles, x: Signal, channels: list[Field], settings: Settings, executor: Executor
) -> Choice:
    """As ``sample_whole``."""

    def guide(rows: Array) -> Tensor:
        return x(rows)[:, guiding_channels(channels)]

    def over_windows(function: Callable[..., Any], *more: Any) -> Iterator[Any]:
        options = settings.graph_options, *more
        jobs = ((*window, x(rows), *options) for rows, window in _windows(tiles, sampled))
        return executor.map(function, jobs, len(tiles.cores))

    total = settings.samples_of(len(tiles.pos))
    if settings.method == "adaptive":
        sampled = _adaptive_set(tiles, guide, settings, total, executor)
    else:
        sampled = _geometric_set(tiles, settings, total, executor)
    index = np.flatnonzero(sampled)
    fitted = None
    order, blends = choose_blends(
        settings,
        channels,
        len(sampled) - len(index),
        lambda: np.sum(list(over_windows(_products)), 0),
    )
    if settings.fit:
        fitted = x(index)
        each = over_windows(_fit, share_matrix(blends, channels))
        for core, values in zip(tiles.cores, each, strict=True):
            fitted[np.searchsorted(index, core[sampled[core]])] = values
    return Choice(torch.from_numpy(index), order, blends, fitted)


def rebuild_in_tiles(
    tiles: Tiles, known: Known, index: Array, options: GraphOptions, executor: Executor
) -> Columns:
    """As ``rebuild_whole``."""
    place = np.full(len(tiles.pos), -1, tiles.cores[0].dtype)
    place[index] = np.arange(len(index))
    columns = {n: np.empty((len(place), *v.shape[1:]), v.dtype) for n, v in known.values.items()}
    jobs = (
        (*window, known.at(place[rows[window[1].numpy()]]), options)
        for rows, window in _windows(tiles, place >= 0)
    )
    for core, own in zip(tiles.cores, executor.map(_rebuild, jobs, len(tiles.cores)), strict=True):
        for name, values in own.items():
            columns[name][core] = values
    return columns
