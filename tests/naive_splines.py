"""The splines of ``docs/splines.md``, one target at a time, as that page states them."""

import torch
from naive import squared_distances

LEVELS = (1e-6, 0.05), (0.4, 0.02), (2.0, 0.005), (16.0, 0.0005)


def spline(sources, targets, k=16, level=3):
    """The matrix [targets, sources]. Autograd can follow it where no target lies on a source."""
    c, nugget = LEVELS[level]

    def g(d):
        return (1 + c) * d**2 / (d + c)

    sources, targets = sources.double().cpu(), targets.double().cpu()
    matrix = torch.zeros(len(targets), len(sources), dtype=torch.float64)
    for row, order in enumerate(squared_distances(sources, targets).argsort(dim=1, stable=True)):
        near = order[:k]
        r = (sources[order[: k + 1]] - targets[row]).norm(dim=1)
        if r[0] == 0:
            matrix[row, near] = (r[:k] == 0).double() / (r[:k] == 0).sum()
            continue
        unit = r[:k].mean()
        room = (1 - (r[:k] / r[k]) ** 2).clamp(min=1e-5) if len(r) > k else 1.0
        r = r[:k] / unit
        apart = (sources[near, None] - sources[near]).norm(dim=2) / unit
        diagonal = nugget * (r / room) ** 2 + 1e-5 * g(r) + 1e-20
        system = g(r)[:, None] + g(r) - g(apart) + diagonal.diag()
        u = torch.linalg.solve(system, torch.ones_like(r))
        matrix[row, near] = u / u.sum()
    return matrix


def auto(x, sources, targets, k=16):
    """Upsample each channel at the level that best predicts every source from the others."""
    x, sources = x.double().cpu(), sources.cpu()
    errors = torch.zeros(len(LEVELS), x.shape[1], dtype=torch.float64)
    for probe in range(len(x)):
        others = torch.arange(len(x)) != probe
        for level in range(len(LEVELS)):
            guess = spline(sources[others], sources[probe, None], k, level) @ x[others]
            errors[level] += (guess[0] - x[probe]) ** 2
    levels = errors.argmin(0).tolist()
    columns = [spline(sources, targets, k, level) @ x[:, c] for c, level in enumerate(levels)]
    return torch.stack(columns, 1), levels
