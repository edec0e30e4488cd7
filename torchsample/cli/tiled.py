"""Sampling and reconstruction tile by tile. The underscored functions may run on workers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..io.table import Array
from ..reconstruction import fit_values
from ..sampling.adaptive import priorities, rounds
from .methods import Recipe, Settings, pick, rebuild_whole, require_samples, squared_errors
from .runners import Runner
from .tiles import Tiles

Signal = Callable[[Array], Tensor]  # The values of some rows.


def _pick(pos: Tensor, settings: Settings) -> Array:
    if settings.count == 0:
        return np.empty(0, np.int64)
    return pick(pos, pos[:, :0], settings.recipe.graph(pos), settings).numpy()


def _rank(pos: Tensor, index: Tensor, own: int, lead: Tensor, recipe: Recipe, order: int) -> Array:
    graph = recipe.graph(pos)
    return priorities(lead, index, graph, order)[graph._topology.order.argsort()[:own]].numpy()


def _errors(pos: Tensor, index: Tensor, own: int, lead: Tensor, settings: Settings) -> list[float]:
    return squared_errors(lead, index, settings.recipe.graph(pos), settings.orders, own)


def _fit(pos: Tensor, index: Tensor, own: int, x: Tensor, recipe: Recipe, order: int) -> Tensor:
    return fit_values(x, index, recipe.graph(pos), order=order)[index < own]


def _rebuild(
    pos: Tensor,
    index: Tensor,
    own: int,
    values: Tensor,
    recipe: Recipe,
    order: int,
    categories: bool,
) -> tuple[Tensor, Tensor | None]:
    x, source = rebuild_whole(values, index, recipe.graph(pos), order, categories)
    return x[:own].clone(), None if source is None else source[:own].clone()


def _windows(tiles: Tiles, sampled: Array) -> Iterator[tuple[Array, tuple[Tensor, Tensor, int]]]:
    """Each window's rows; and its positions, its samples and how many points are its own."""
    for tile, core in enumerate(tiles.cores):
        rows = tiles.window(tile, sampled)
        index = torch.from_numpy(np.flatnonzero(sampled[rows]))
        yield rows, (torch.from_numpy(tiles.pos[rows]), index, len(core))


def _geometric_set(tiles: Tiles, settings: Settings, total: int, runner: Runner) -> Array:
    """A mask of the samples, of which each tile picks its share."""
    each = [settings._replace(ratio=None, count=share) for share in tiles.shares(total)]
    if settings.method == "uniform":  # One lattice for all tiles.
        each = [settings._replace(ratio=total / len(tiles.pos), count=None)] * len(each)
    positions = (torch.from_numpy(tiles.pos[core]) for core in tiles.cores)
    jobs, sampled = zip(positions, each, strict=True), np.zeros(len(tiles.pos), bool)
    for core, picks in zip(tiles.cores, runner.map(_pick, jobs, len(each)), strict=True):
        sampled[core[picks]] = True
    require_samples(sampled.sum())
    return sampled


def _better_order(
    tiles: Tiles, sampled: Array, lead: Signal, settings: Settings, runner: Runner
) -> int:
    if len(settings.orders) == 1:
        return settings.orders[0]
    jobs = ((*window, lead(rows), settings) for rows, window in _windows(tiles, sampled))
    return settings.orders[np.sum(list(runner.map(_errors, jobs, len(tiles.cores))), 0).argmin()]


def _adaptive_set(
    tiles: Tiles, lead: Signal, settings: Settings, total: int, runner: Runner
) -> Array:
    """The rounds of ``adaptive_sample``: tiles rank their points, and the best of all win."""
    coverage = settings._replace(method="coverage")
    sampled = _geometric_set(tiles, coverage, total, runner)
    if lead(tiles.cores[0][:1]).numel() == 0:
        return sampled
    options = settings.recipe, _better_order(tiles, sampled, lead, settings, runner)
    first, later = rounds(torch.tensor(len(sampled)), torch.tensor(total))
    sampled, ranks = (
        _geometric_set(tiles, coverage, int(first), runner),
        np.empty(len(sampled), int),
    )
    for more in map(int, later):
        jobs = ((*window, lead(rows), *options) for rows, window in _windows(tiles, sampled))
        for core, own in zip(tiles.cores, runner.map(_rank, jobs, len(tiles.cores)), strict=True):
            ranks[core] = own
        sampled[np.argpartition(ranks, -more)[-more:]] = True
    return sampled


def sample_in_tiles(
    tiles: Tiles, lead: Signal, x: Signal, settings: Settings, runner: Runner
) -> tuple[Tensor, int, Tensor | None]:
    """As ``sample_whole``."""
    count, total = len(tiles.cores), settings.samples_of(len(tiles.pos))
    if settings.method == "adaptive":
        sampled = _adaptive_set(tiles, lead, settings, total, runner)
    else:
        sampled = _geometric_set(tiles, settings, total, runner)
    index, order = np.flatnonzero(sampled), _better_order(tiles, sampled, lead, settings, runner)
    if not settings.fit:
        return torch.from_numpy(index), order, None
    jobs = ((*window, x(rows), settings.recipe, order) for rows, window in _windows(tiles, sampled))
    fitted = x(index)
    for core, values in zip(tiles.cores, runner.map(_fit, jobs, count), strict=True):
        fitted[np.searchsorted(index, core[sampled[core]])] = values
    return torch.from_numpy(index), order, fitted


def rebuild_in_tiles(
    tiles: Tiles,
    values: Tensor,
    index: Array,
    recipe: Recipe,
    order: int,
    categories: bool,
    runner: Runner,
) -> Iterator[tuple[Array, Tensor, Array | None]]:
    """For each tile: its rows, and for them what ``rebuild_whole`` gives."""
    place = np.full(len(tiles.pos), -1, tiles.cores[0].dtype)
    place[index], known = np.arange(len(index)), []

    def jobs() -> Iterator[tuple[Any, ...]]:
        for rows, window in _windows(tiles, place >= 0):
            known.append(place[rows[window[1].numpy()]].astype(np.int64))
            yield *window, values[known[-1]], recipe, order, categories

    for core, (x, source) in zip(
        tiles.cores, runner.map(_rebuild, jobs(), len(tiles.cores)), strict=True
    ):
        places = known.pop(0)
        yield core, x, None if source is None else places[source.numpy()]
