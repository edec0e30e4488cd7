"""What the CUDA extensions compute, by brute force on the CPU, one cloud at a time."""

import warnings

import torch
from clouds import seeded
from torch.testing import assert_close

SEEDS = range(8)


def draw(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed))


def draw_index(high, *shape, seed=0):
    return torch.randint(high, shape, generator=seeded(seed), dtype=torch.int32)


def draw_points(*shape, seed=0):
    """Points on a lattice, where float32 is exact. With an odd seed, many repeat."""
    steps = 1 if seed % 2 else 128
    return torch.randint(-steps, steps + 1, shape, generator=seeded(seed + sum(shape))) / steps / 2


def draw_sizes(seed):
    """The numbers of clouds, points and queries."""
    return 1 + seed % 3, (40, 70, 1, 2, 32, 5, 150, 33)[seed], (9, 20, 3, 1, 32, 12, 7, 0)[seed]


def allow_plain_torch(dims):
    """On a GPU it serves more than three dimensions, and says so. This holds for one test."""
    if dims > 3:
        warnings.filterwarnings("ignore", "plain torch stands in", RuntimeWarning)


def squares(queries, points):
    return (queries[:, None] - points).square().sum(2)


def farthest(points, count, usable=None, start=0):
    gaps = torch.full((len(points),), 1e10)
    picks = [start]
    while len(picks) < count:
        gaps = gaps.minimum(squares(points[picks[-1:]], points)[0])
        picks.append(int((gaps if usable is None else gaps.where(usable, -1)).argmax()))
    return torch.tensor(picks[:count], dtype=torch.int64)


def first_of(order, found, k):
    """The first ``k`` of each row of ``order`` that are ``found``, padded with -1."""
    table = torch.full((len(order), k), -1)
    for row, candidates, mask in zip(table, order, found, strict=True):
        hits = candidates[mask[candidates]][:k]
        row[: len(hits)] = hits
    return table


def nearest(distances, k):
    return first_of(distances.argsort(dim=1, stable=True), distances >= 0, k)


def in_ball(distances, radius, k):
    order = torch.arange(distances.shape[1]).expand_as(distances)
    return first_of(order, distances < torch.tensor(radius).square(), k)


def cylinder(new_xyz, xyz, rot, radius, hmin, hmax, k):
    local = (xyz[:, None] - new_xyz[:, :, None]) @ rot.unflatten(2, (3, 3))
    inside = local[..., 1:].square().sum(3) < torch.tensor(radius).square()
    inside &= (local[..., 0] > hmin) & (local[..., 0] < hmax)
    order = torch.arange(xyz.shape[1]).expand_as(inside[0])
    index = torch.stack([first_of(order, one, k) for one in inside])
    return index.where(index >= 0, index[..., :1]).clamp(min=0).int()


def values_at(distances, index, padding):
    extended = torch.cat([distances, torch.full((len(distances), 1), padding)], 1)
    return extended.gather(1, index.where(index >= 0, distances.shape[1]))


def columns(features, index):
    return torch.stack([one[:, at.long()] for one, at in zip(features, index, strict=True)])


def _outcome(function, device, arguments, differentiable):
    arguments = [a.clone().to(device) if torch.is_tensor(a) else a for a in arguments]
    leaves = [arguments[place].requires_grad_() for place in differentiable]
    results = function(*arguments)
    results = [results] if torch.is_tensor(results) else [r for r in results if r is not None]
    assert all(result.device.type == torch.device(device).type for result in results)
    outputs = [result for result in results if result.requires_grad]
    seeds = [draw(*o.shape, seed=n).to(o) for n, o in enumerate(outputs)]
    gradients = torch.autograd.grad(outputs, leaves, seeds, allow_unused=True) if outputs else ()
    return [[t if t is None else t.cpu() for t in tensors] for tensors in (results, gradients)]


def check(ours, twin, device, *arguments, differentiable=()):
    """Compare types, shapes and values, and the gradients of the ``differentiable`` arguments."""
    actual = _outcome(ours, device, arguments, differentiable)
    assert_close(actual, _outcome(twin, "cpu", arguments, differentiable), rtol=1e-4, atol=2e-5)
