"""Sampling and reconstruction tile by tile. The underscored functions may run on workers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..io.table import Array
from ..reconstruction import fit_values
from .methods import Recipe, Settings, pick, rebuild_whole, require_samples, squared_errors
from .runners import Runner
from .tiles import Tiles

Signal = Callable[[Array], Tensor]  # The values of some rows.
_PILOT_RATES = (0.3, 0.55, 1.0, 1.6, 2.5)  # Times the rate that is asked for.


def _pick(pos: Tensor, lead: Tensor, settings: Settings) -> Array:
    if settings.count == 0:
        return np.empty(0, np.int64)
    return pick(pos, lead, settings.recipe.graph(pos), settings).numpy()


def _pilot(pos: Tensor, lead: Tensor, settings: Settings, counts: list[int]) -> list[float]:
    graph = settings.recipe.graph(pos)
    sets = (pick(pos, lead, graph, settings._replace(count=count)) for count in counts)
    return [min(squared_errors(lead, index, graph, settings.orders)) for index in sets]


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


def _shares_by_error(
    tiles: Tiles, lead: Signal, settings: Settings, total: int, runner: Runner
) -> list[int]:
    """Give samples to the tiles where they remove the most error, as a whole cloud would."""
    from scipy.interpolate import PchipInterpolator

    trials = [
        sorted(
            {min(max(round(rate * share), 1), len(core)) for rate in _PILOT_RATES} | {max(share, 1)}
        )
        for core, share in zip(tiles.cores, tiles.shares(total), strict=True)
    ]
    if min(map(len, trials)) < 2 or sum(counts[0] for counts in trials) > total:
        return tiles.shares(total)
    pairs = zip(tiles.cores, trials, strict=True)
    jobs = (
        (torch.from_numpy(tiles.pos[core]), lead(core), settings, counts) for core, counts in pairs
    )
    offers = []
    for tile, errors in enumerate(runner.map(_pilot, jobs, len(trials))):
        steps = np.unique(np.linspace(trials[tile][0], trials[tile][-1], 200).round()).astype(int)
        curve = PchipInterpolator(
            trials[tile], np.log(np.array(errors) + 1e-6 * max(errors) + 1e-9)
        )
        gains = np.minimum.accumulate(-np.diff(np.exp(curve(steps))) / np.diff(steps))
        offers += [
            (-gain, tile, int(size)) for gain, size in zip(gains, np.diff(steps), strict=True)
        ]
    shares = [counts[0] for counts in trials]
    left = total - sum(shares)
    for _, tile, size in sorted(offers):
        shares[tile], left = shares[tile] + min(size, left), max(left - size, 0)
    return shares


def sample_in_tiles(
    tiles: Tiles, lead: Signal, x: Signal, settings: Settings, runner: Runner
) -> tuple[Tensor, int, Tensor | None]:
    """As ``sample_whole``."""
    count, total = len(tiles.cores), settings.samples_of(len(tiles.pos))
    counted, shares = settings._replace(ratio=None), tiles.shares(total)
    if settings.method == "adaptive":
        shares = _shares_by_error(tiles, lead, counted, total, runner)
    each = [counted._replace(count=share) for share in shares]
    if settings.method == "uniform":  # One lattice for all tiles.
        each = [settings._replace(ratio=total / len(tiles.pos), count=None)] * count
    pairs = zip(tiles.cores, each, strict=True)
    jobs: Iterator[Any] = (
        (torch.from_numpy(tiles.pos[core]), lead(core), own) for core, own in pairs
    )
    sampled = np.zeros(len(tiles.pos), bool)
    for core, picks in zip(tiles.cores, runner.map(_pick, jobs, count), strict=True):
        sampled[core[picks]] = True
    index, order = np.flatnonzero(sampled), settings.orders[0]
    require_samples(len(index))
    if len(settings.orders) > 1:
        jobs = ((*window, lead(rows), settings) for rows, window in _windows(tiles, sampled))
        order = settings.orders[np.sum(list(runner.map(_errors, jobs, count)), 0).argmin()]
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
