"""Coverage without a graph, against the method of ``_kernels/tiles.py`` spelt out."""

import numpy as np
import pytest
import torch
from clouds import ragged, scatter, sheet

import torchsample as ts
from torchsample._kernels import kernels_for, tiles


def naive_tile_coverage(points, bounds, ptr, counts, seed):
    """One tile and one pick at a time, with every sample of the cloud tested against the box."""
    plan = tiles.plan_tile_coverage(bounds, ptr, counts, seed)
    members = [np.arange(*bounds[tile : tile + 2]) for tile in range(len(plan.cloud))]
    picks = []  # (row, tile, step)

    def squares(rows, others):
        return ((points[rows, None] - points[others]) ** 2).sum(2)

    def squared_reach(tile):
        return plan.reach_share[tile] * (np.ptp(points[members[tile]], axis=0) ** 2).sum()

    def seen_by(tile, step):
        rows = [
            row
            for row, owner, when in picks
            if owner == tile or (when < step and plan.cloud[owner] == plan.cloud[tile])
        ]
        own = points[members[tile]]
        gaps = points[rows] - points[rows].clip(own.min(0), own.max(0))
        return np.array(rows, int)[(gaps**2).sum(1) <= squared_reach(tile)]

    for step in range(tiles.PASSES * tiles.COLOURS):
        turn, colour = divmod(step, tiles.COLOURS)
        for tile in np.flatnonzero(plan.colour == colour):
            rows, unit = members[tile], max(squared_reach(tile), 1e-300)
            density = ((1 + tiles.SHARPNESS * squares(rows, rows) / unit) ** -2).sum(1)
            for _ in range(*plan.samples[tile, turn : turn + 2]):
                seen = seen_by(tile, step)
                terms = density[:, None] * squares(rows, seen) / unit + tiles.SOFTENING
                coverage = np.where(np.isin(rows, seen), np.inf, (terms**-3).sum(1))
                order = np.lexsort([(rows - rows[0]) ^ plan.tie_mask[tile], coverage])
                picks.append((rows[order[0]], tile, step))

    cells = {row: [] for row, _, _ in picks}
    for tile, rows in enumerate(members):
        seen = seen_by(tile, np.inf)
        for row in rows if len(seen) else ():
            cells[row if row in cells else seen[squares([row], seen).argmin()]].append(row)
    moved = []
    for sample, cell in cells.items():
        distance = ((points[cell] - points[cell].mean(0)) ** 2).sum(1)
        moves = distance.min() < tiles.STAY * distance[cell.index(sample)]
        moved.append(cell[distance.argmin()] if moves else sample)
    return sorted(moved)


def blob_among_outliers():
    """Each outlier's tile has hundreds of tiles within its reach."""
    return torch.cat([scatter(2500) * 1e-3 + 0.47, scatter(30, 3, 1)])


CLOUDS = {
    "sheet": lambda: (sheet(900).double(), None),
    "volume": lambda: (scatter(900), None),
    "line": lambda: (scatter(500, 1), None),
    "ragged": lambda: ragged([400, 1, 70, 5], [0, 2, 3, 7]),
    "map coordinates": lambda: (scatter(500) * 30 + 1e7, None),
    "huge": lambda: (scatter(500) * 1e140, None),
    "outliers": lambda: (blob_among_outliers(), None),
}


@pytest.fixture
def kernels(device):
    return kernels_for(torch.empty(0, device=device))


@pytest.mark.parametrize(("rate", "seed"), [(0.1, 0), (0.25, 1234567), (0.9, 5)])
@pytest.mark.parametrize("name", CLOUDS)
def test_tile_coverage_picks_as_the_definition_does(kernels, device, name, rate, seed):
    pos, batch = CLOUDS[name]()
    ordered = kernels.morton_sort(pos.to(device), None if batch is None else batch.to(device))
    ptr = ordered.ptr.cpu()
    counts = (ptr.diff() * min(rate, 600 / len(pos))).long()
    bounds = kernels.tile_bounds(ordered).cpu()
    assert bounds.diff().min() > 0 and bounds.diff().max() <= tiles.TILE
    assert torch.isin(ptr, bounds).all()
    arrays = [t.numpy() for t in (ordered.points.cpu(), bounds, ptr, counts)]
    picked = kernels.tile_coverage(ordered, counts, seed).nonzero()[:, 0]
    assert picked.tolist() == naive_tile_coverage(*arrays, seed)


def test_tile_bounds_are_the_largest_cells_that_fit(kernels, device):
    pos = torch.cartesian_prod(*[torch.arange(16.0)] * 3).to(device)
    ordered = kernels.morton_sort(pos, None)
    assert kernels.tile_bounds(ordered).tolist() == list(range(0, 4097, 64))
    assert (ordered.points.view(64, 64, 3).diff(dim=1).abs() <= 3).all()


def test_no_graph_is_built(kernels, device, monkeypatch):
    monkeypatch.delattr(kernels, "symmetrize")
    pos = torch.cat([sheet(900), torch.zeros(900, 3)]).to(device)
    assert len(ts.coverage_sample(pos, ratio=0.01)) == 18
    assert len(ts.coverage_sample(pos, importance=pos[:, 0])) == 450
