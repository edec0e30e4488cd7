"""What gpu.py times: our calls, and the same work as it is done without this package.

Each ``prepare`` function takes a shape, the name of a way to do the work, and a device.
"""

import runpy
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from gpu_work import RATIO, Clouds, make_surfaces, run_layer
from torch import Tensor

import torchsample as ts
from torchsample.compat import chamfer, knn_cuda, pointnet2_ops, pointops
from torchsample.compat._samplers import chosen
from torchsample.compat.pointnet2_ops import pointnet2_modules, pointnet2_utils
from torchsample.compat.pytorch3d import ops

CHANNELS = 64
RESCAN, PLAIN, FPS_3NN = "rescanning FPS", "plain torch", "rescanning FPS, plain torch"
LAYER_PEER = "torch-cluster" if find_spec("torch_cluster") else FPS_3NN
STAND_INS = {
    "pointnet2_ops FPS": RESCAN,
    "pointops FPS": RESCAN,
    "ball_query": PLAIN,
    "PyTorch3D ball_query": PLAIN,
    "three_nn": PLAIN,
    "knn_cuda": PLAIN,
    "pointops knn_query": PLAIN,
    "chamfer": PLAIN,
}
_MOST_PAIRS = 2**28  # Of one matrix of distances, and of the picks and points of a timed rescan.


class Work(NamedTuple):
    run: Callable[[], object]
    repeats: float = 1  # How many such runs the whole job takes.


def make_rescan(sizes: list[int], counts: list[int], device: str) -> Callable[[Tensor], Tensor]:
    from rescanning_fps import RescanningFps  # Only this peer needs Triton in order to start.

    return RescanningFps(sizes, counts, torch.device(device))


def find_plain_nearest(queries: Tensor, points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Search (..., N, 3) with ``cdist`` and ``topk``, for as many queries at a time as fit."""
    step = max(_MOST_PAIRS // points[..., 0].numel(), 1)
    parts = [torch.cdist(some, points).topk(k, largest=False) for some in queries.split(step, -2)]
    distances, indices = zip(*parts, strict=True)
    return torch.cat(distances, -2), torch.cat(indices, -2)


def find_plain_balls(radius: float, k: int, xyz: Tensor, centres: Tensor) -> Tensor:
    size = xyz.shape[1]
    index = torch.arange(size, device=xyz.device).where(torch.cdist(centres, xyz) < radius, size)
    index = index.topk(min(k, size), largest=False).values
    return index.where(index < size, index[..., :1])


def match_plain(one: Tensor, other: Tensor) -> object:
    distances = torch.cdist(one, other)
    return distances.min(2), distances.min(1)


def prepare_stand_in(name: str, sizes: list[int], way: str, device: str) -> Work:
    pos = make_surfaces(sizes, 1).pos.to(device)
    xyz = pos.view(len(sizes), -1, 3)
    count = int(RATIO * sizes[0])
    centres = xyz[:, :count].contiguous()
    ends = torch.tensor(sizes).cumsum(0).int().to(device)
    new_ends = ends // sizes[0] * count
    if way == RESCAN:
        return Work(partial(make_rescan(sizes, [count] * len(sizes), device), pos))
    plain_knn = partial(find_plain_nearest, centres, xyz)
    calls = {
        "pointnet2_ops FPS": [partial(pointnet2_utils.furthest_point_sample, xyz, count)],
        "pointops FPS": [partial(pointops.farthest_point_sampling, pos, ends, new_ends)],
        "ball_query": [
            partial(search, 0.2, 32, xyz, centres)
            for search in (pointnet2_utils.ball_query, find_plain_balls)
        ],
        "PyTorch3D ball_query": [
            partial(ops.ball_query, centres, xyz),
            partial(find_plain_balls, 0.2, 500, xyz, centres),
        ],
        "three_nn": [
            partial(pointnet2_utils.three_nn, xyz, centres),
            partial(find_plain_nearest, xyz, centres, 3),
        ],
        "knn_cuda": [partial(knn_cuda.KNN(32, True), xyz, centres), partial(plain_knn, 32)],
        "pointops knn_query": [
            partial(pointops.knn_query, 16, pos, ends, centres.flatten(0, 1), new_ends),
            partial(plain_knn, 16),
        ],
        "chamfer": [partial(match, xyz, xyz.flip(0)) for match in (chamfer.forward, match_plain)],
    }
    return Work(calls[name][way == PLAIN])


def load_example() -> torch.nn.Module:
    """Build the network of examples/pointnet2.py on the stand-in, whatever is installed."""
    names = {"pointnet2_ops": pointnet2_ops, "pointnet2_ops.pointnet2_modules": pointnet2_modules}
    sys.modules.update(names)
    example = runpy.run_path(str(Path(__file__).resolve().parents[1] / "examples" / "pointnet2.py"))
    return example["PointNet2"](classes=2)


def prepare_step(sizes: list[int], way: str, device: str) -> Work:
    """One step of training. ``way`` is a sampler for the stand-in, or else the peer."""
    xyz = 10 * make_surfaces(sizes, 1).pos.view(len(sizes), -1, 3).to(device)
    label = (xyz[..., 2] > 0).long()
    model = load_example().to(device)
    optimiser = torch.optim.SGD(model.parameters(), 0.01)
    rescans = {}

    def sample(xyz: Tensor, count: int) -> Tensor:
        clouds, size, _ = xyz.shape
        if size not in rescans:
            rescans[size] = make_rescan([size] * clouds, [count] * clouds, device)
        return rescans[size](xyz.flatten(0, 1)).view(clouds, count) % size

    peers = mock.patch.multiple(
        pointnet2_utils,
        furthest_point_sample=sample,
        ball_query=find_plain_balls,
        three_nn=partial(find_plain_nearest, k=3),
    )

    def step() -> None:
        with peers if way == FPS_3NN else mock.patch.dict(chosen, pointnet2_ops=way):
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(model(xyz), label).backward()
            optimiser.step()

    return Work(step)


def prepare_sampler(sizes: list[int], way: str, device: str) -> Work:
    pos, _, batch, _ = make_surfaces(sizes, 1).to(device)
    if way != RESCAN:
        return Work(partial(getattr(ts, way), pos, batch, RATIO, sizes=sizes))
    # Each pick of the peer costs the same, so on a large cloud the first ones stand for all.
    counts = [int(RATIO * size) for size in sizes]
    timed = [min(count, _MOST_PAIRS // max(sizes)) for count in counts]
    return Work(partial(make_rescan(sizes, timed, device), pos), max(counts) / max(timed))


def weigh_by_distance(distance: Tensor) -> Tensor:
    weight = 1 / distance.square().clamp(min=1e-16)
    return weight / weight.sum(-1, keepdim=True)


def find_three_samples(clouds: Clouds, index: Tensor) -> tuple[Tensor, Tensor]:
    """Return each point's nearest three of the samples ``index``, and their weights."""
    pos, _, _, sizes = clouds
    if len(set(sizes)) == 1:
        pairs = [(pos.view(len(sizes), -1, 3), index.view(len(sizes), -1))]
    else:
        own_samples = index.split([int(RATIO * size) for size in sizes])
        pairs = [(a[None], b[None]) for a, b in zip(pos.split(sizes), own_samples, strict=True)]
    nearest, weights = [], []
    for points, samples in pairs:
        distance, place = find_plain_nearest(points, pos[samples], 3)
        nearest.append(samples.gather(1, place.flatten(1)).view(-1, 3))
        weights.append(weigh_by_distance(distance).view(-1, 3))
    return torch.cat(nearest), torch.cat(weights)


def blend_and_pull_back(x: Tensor, nearest: Tensor, weight: Tensor) -> Tensor:
    x = x.detach().requires_grad_()
    out = (x[nearest] * weight[..., None]).sum(1)
    return torch.autograd.grad(out, x, out.detach())[0]


def run_cluster_layer(clouds: Clouds) -> Tensor:
    import torch_cluster

    pos, x, batch, _ = clouds
    index = torch_cluster.fps(pos, batch, RATIO)
    near = index[torch_cluster.knn(pos[index], pos, 3, batch[index], batch)[1].view(-1, 3)]
    return blend_and_pull_back(x, near, weigh_by_distance((pos[near] - pos[:, None]).norm(dim=2)))


def prepare_fps_and_3nn(clouds: Clouds, device: str) -> Work:
    rescan = make_rescan(clouds.sizes, [int(RATIO * size) for size in clouds.sizes], device)
    return Work(
        lambda: blend_and_pull_back(clouds.x, *find_three_samples(clouds, rescan(clouds.pos)))
    )


def prepare_layer(sizes: list[int], way: str, device: str) -> Work:
    """Down to a quarter, up again and backward."""
    clouds = make_surfaces(sizes, CHANNELS).to(device)
    if way == FPS_3NN:
        return prepare_fps_and_3nn(clouds, device)
    if way == "torch-cluster":
        return Work(partial(run_cluster_layer, clouds))
    return Work(partial(run_layer, clouds, way))


def make_mesh(nodes: int) -> tuple[Tensor, Tensor]:
    """Make a lattice of about so many nodes that is graded toward a wall."""
    side = round(nodes**0.5)
    place = torch.cartesian_prod(*[torch.linspace(0, 1, side)] * 2)
    pos = torch.stack([place[:, 0], 1e-3 ** place[:, 1], 0 * place[:, 0]], 1)
    node = torch.arange(side * side).view(side, side)
    pairs = [(node[1:], node[:-1]), (node[:, 1:], node[:, :-1]), (node[1:, 1:], node[:-1, :-1])]
    edges = torch.cat([torch.stack(pair).flatten(1) for pair in pairs], 1)
    return pos, torch.cat([edges, edges.flip(0)], 1)


def prepare_mesh_level(nodes: int, way: str, device: str) -> Work:
    """Down, up and backward on a mesh: with tables that were made beforehand, or from nothing."""
    pos, edges = (tensor.to(device) for tensor in make_mesh(nodes))
    x = (pos @ torch.randn(3, CHANNELS).to(device)).sin().requires_grad_()
    clouds = Clouds(pos, x, edges.new_zeros(len(pos)), [len(pos)])
    if way == FPS_3NN:
        return prepare_fps_and_3nn(clouds, device)
    if way == "stored 3NN":
        return Work(partial(blend_and_pull_back, x, *find_three_samples(clouds, ts.fps(pos))))
    graph = ts.Graph(edges, pos=pos)
    if way == "table":
        index = ts.coverage_sample(pos, graph=graph)
        table = ts.reconstruction_weights(index, graph)

    def run() -> Tensor:
        if way == "table":
            out = ts.weighted_sum(x[index], *table)
        else:
            level = ts.nn.SamplePool(ts.nn.CoverageSample())(x, pos, graph=graph)
            out = ts.nn.GLRUnpool(order=2)(level.x, level)
        return torch.autograd.grad(out, x, out.detach())[0]

    return Work(run)
