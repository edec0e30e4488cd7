"""The clouds, layers and checks that gpu.py runs on a device."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import torchsample as ts
from torchsample.compat import pointops
from torchsample.compat.pointnet2_ops import pointnet2_utils

RATIO = 0.25
LAYERS = ("upsample", "order 1", "order 2", "fps")


class Clouds(NamedTuple):
    """A flat batch, cloud after cloud, with features."""

    pos: Tensor
    x: Tensor
    batch: Tensor
    sizes: list[int]

    def to(self, device: torch.device | str) -> "Clouds":
        return Clouds(self.pos.to(device), self.x.to(device), self.batch.to(device), self.sizes)


Check = Callable[[Clouds], Tensor]


def make_surfaces(sizes: Sequence[int], channels: int) -> Clouds:
    """Points at random on a wavy surface, with smooth features."""
    generator = torch.Generator().manual_seed(0)
    flat = torch.rand(sum(sizes), 2, generator=generator)
    height = 0.1 * (6 * flat[:, :1]).sin() * (5 * flat[:, 1:]).cos()
    pos = torch.cat([flat, height], 1)
    x = (pos @ (5 * torch.randn(3, channels, generator=generator))).sin()
    return Clouds(pos, x, torch.repeat_interleave(torch.tensor(sizes)), list(sizes))


def run_layer(clouds: Clouds, kind: str) -> Tensor:
    """Go down to a quarter, up again and backward, and return the gradient."""
    pos, x, batch, sizes = clouds
    x = x.detach().requires_grad_()
    if kind.startswith("order"):
        graph = ts.build_graph(pos, batch, sizes=sizes)
        index = ts.coverage_sample(pos, batch, RATIO, graph=graph, sizes=sizes)
        out = ts.reconstruct(x[index], index, graph, order=int(kind[-1]))
    else:
        sampler = ts.fps if kind == "fps" else ts.coverage_sample
        options = {"k": 3, "weights": "inverse_distance"} if kind == "fps" else {}
        index = sampler(pos, batch, RATIO, sizes=sizes)
        given = x[index], pos[index], pos, batch[index], batch
        out = ts.upsample(*given, batch_size=len(sizes), **options)
    return torch.autograd.grad(out, x, out.detach())[0]


def rebuild(clouds: Clouds, wrt: str = "", **options: object) -> Tensor:
    """Rebuild from the CPU's coverage samples, by the solve with options, or else by ``upsample``.

    With ``wrt``, return the gradient of ``"pos"`` or of ``"x"`` instead.
    """
    pos = clouds.pos.detach().requires_grad_(wrt == "pos")
    x = clouds.x.detach().requires_grad_()
    index = ts.coverage_sample(pos.cpu(), clouds.batch.cpu()).to(pos.device)
    if options:
        out = ts.reconstruct(x[index], index, ts.build_graph(pos, clouds.batch), **options)
    else:
        out = ts.upsample(x[index], pos[index], pos, clouds.batch[index], clouds.batch)
    return torch.autograd.grad(out.square().sum(), pos if wrt == "pos" else x)[0] if wrt else out


def measure_gaps(clouds: Clouds, ratio: float, with_graph: bool) -> Tensor:
    """The back ends may pick other points, so this is the mean distance to a sample."""
    pos, _, batch, _ = clouds
    graph = ts.build_graph(pos, batch) if with_graph else None
    index = ts.coverage_sample(pos, batch, ratio, graph=graph)
    nearest = ts.upsample(pos[index], pos[index], pos, batch[index], batch, 1)
    return (nearest - pos).norm(dim=1).mean()


def pick_by_rabs(clouds: Clouds) -> Tensor:
    """The default graph has twins, whose equal scores only rounding tells apart. This has none."""
    pos = clouds.pos.double()
    return ts.rabs(pos, ratio=0.1, graph=ts.build_graph(pos, clouds.batch))


def run_stand_ins(clouds: Clouds) -> Tensor:
    """Sample the first cloud, and return the picks beside their neighbours and their balls."""
    xyz = clouds.pos[None, : clouds.sizes[0]]
    picks = pointnet2_utils.furthest_point_sample(xyz, 256)
    centres = xyz[:, picks[0].long()]
    balls = pointnet2_utils.ball_query(0.1, 32, xyz, centres)
    return torch.cat([picks[..., None], balls, pointnet2_utils.three_nn(centres, xyz)[1]], 2)


def run_flat_stand_ins(clouds: Clouds) -> Tensor:
    """Sample all clouds, and return the picks beside their neighbours."""
    ends = torch.tensor(clouds.sizes, device=clouds.pos.device).cumsum(0)
    new_ends = 64 * torch.arange(1, len(ends) + 1, device=ends.device)
    picks = pointops.farthest_point_sampling(clouds.pos, ends, new_ends)
    nearest, _ = pointops.knn_query(16, clouds.pos, ends, clouds.pos[picks.long()], new_ends)
    return torch.cat([picks[:, None], nearest], 1)


def run_splines(clouds: Clouds) -> Tensor:
    pos, x, batch, _ = clouds
    return ts.upsample(x[::4], pos[::4], pos, batch[::4], batch, weights="spline")


def pool_without_waiting(clouds: Clouds) -> Tensor:
    pos, x, batch, sizes = clouds
    with ts.asynchronous():
        level = ts.nn.SamplePool(ts.nn.FPS(), "max")(x, pos, batch, sizes=sizes)
        return ts.nn.KNNUnpool()(level.x, level)


def _yield_checks(points: int) -> Iterator[tuple[str, Check, float]]:
    yield "graph", lambda c: ts.build_graph(c.pos, c.batch).edge_index, 0
    yield "weights", lambda c: ts.build_graph(c.pos, c.batch).edge_weight, 1e-5
    yield "knn", lambda c: ts.knn(c.pos[::4], c.pos, 16, c.batch[::4], c.batch), 0
    yield "ball", lambda c: ts.radius(c.pos, c.pos[::4], 0.1, c.batch, c.batch[::4]), 0
    yield "fps", lambda c: ts.fps(c.pos, c.batch), 0
    yield "fps with a spacing", lambda c: ts.fps(c.pos, c.batch, spacing=0.1), 0
    yield "stand-ins", run_stand_ins, 0
    yield "stand-ins on flat clouds", run_flat_stand_ins, 0
    yield "splines", run_splines, 1e-3
    yield "pooling without a wait", pool_without_waiting, 1e-4
    yield "rabs", pick_by_rabs, 0
    for ratio in (0.25, 0.03):
        for name, with_graph in (("coverage", False), ("coverage on a graph", True)):
            check = partial(measure_gaps, ratio=ratio, with_graph=with_graph)
            yield f"{name} at {ratio}", check, 0.1 + 20 / points
    for suffix, wrt in (("", ""), (" backward", "x")):
        yield f"upsample{suffix}", partial(rebuild, wrt=wrt), 1e-4
        for order in (1, 2):
            yield f"order {order}{suffix}", partial(rebuild, wrt=wrt, order=order), 2e-3
    yield "confidence", partial(rebuild, confidence=2.0), 2e-3
    yield "gradient of the weights", partial(rebuild, wrt="pos", order=1), 1e-2
    yield "half features", lambda c: rebuild(c._replace(x=c.x.half()), "x").float(), 1e-2


def list_checks(points: int) -> dict[str, tuple[Check, float]]:
    """By name, a result that every device must share, and its tolerance at this size of cloud."""
    return {name: (check, tolerance) for name, check, tolerance in _yield_checks(points)}
