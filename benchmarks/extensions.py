"""The stand-ins for CUDA extensions beside plain torch, on one thread; writes docs/performance.md.

The plain-torch code is of the kind that models fall back on when an extension does not build.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from common import arguments, in_turns, load, machine, one_thread, publish, table
from torch import Tensor

from torchsample.compat import chamfer, knn_cuda, pointnet2_batch_cuda, pointops, torch_cluster
from torchsample.compat.pointnet2_ops import pointnet2_utils
from torchsample.compat.pytorch3d import loss, ops
from torchsample.compat.simple_knn._C import distCUDA2

CLOUDS = 16
POINTS = 1024
SAMPLES = 256
CHANNELS = 64
RUNS = 5


class Case(NamedTuple):
    """Two ways to the same result."""

    name: str
    ours: Callable[[], Tensor]
    plain: Callable[[], Tensor]


def plain_rows(x: Tensor, index: Tensor) -> Tensor:
    """Gather (B, N, C) at ``index`` (B, ...)."""
    return x[torch.arange(len(x)).view(-1, *[1] * (index.ndim - 1)), index]


def plain_fps(xyz: Tensor, count: int) -> Tensor:
    index = torch.zeros(len(xyz), count, dtype=torch.int64)
    gaps = torch.full(xyz.shape[:2], 1e10)
    for step in range(1, count):
        latest = plain_rows(xyz, index[:, step - 1 : step])
        gaps = gaps.minimum((xyz - latest).square().sum(2))
        index[:, step] = gaps.argmax(1)
    return index


def plain_ball(radius: float, k: int, xyz: Tensor, centres: Tensor) -> Tensor:
    size = xyz.shape[1]
    index = torch.arange(size).where(torch.cdist(centres, xyz) < radius, size)
    index = index.topk(k, largest=False).values
    return index.where(index < size, index[..., :1])


def plain_knn(queries: Tensor, points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    return torch.cdist(queries, points).topk(k, largest=False)


def plain_chamfer(one: Tensor, other: Tensor) -> Tensor:
    distances = torch.cdist(one, other)
    return distances.min(2).values.square().mean() + distances.min(1).values.square().mean()


def gradient_of(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Run ``function`` forward and backward."""
    x = x.detach().requires_grad_()
    return torch.autograd.grad(function(x).sum(), x)[0]


def pointnet2_cases(xyz: Tensor, centres: Tensor) -> Iterator[Case]:
    features = torch.randn(*xyz.shape[:2], CHANNELS)
    channels_first = features.mT.contiguous()
    yield Case(
        "`pointnet2_ops`: FPS",
        partial(pointnet2_utils.furthest_point_sample, xyz, SAMPLES),
        partial(plain_fps, xyz, SAMPLES),
    )
    for radius, k in ((0.2, 32), (0.4, 128)):
        yield Case(
            f"`pointnet2_ops`: balls of {k}, radius {radius}",
            partial(pointnet2_utils.ball_query, radius, k, xyz, centres),
            partial(plain_ball, radius, k, xyz, centres),
        )
    index = plain_ball(0.2, 32, xyz, centres)
    group = partial(pointnet2_utils.grouping_operation, idx=index.int())
    yield Case(
        "`pointnet2_ops`: groups of 32, and backward",
        lambda: gradient_of(group, channels_first).mT,
        partial(gradient_of, partial(plain_rows, index=index), features),
    )

    def interpolate(known: Tensor) -> Tensor:
        distance, nearest = pointnet2_utils.three_nn(xyz, centres)
        return pointnet2_utils.three_interpolate(known, nearest, 1 / (distance + 0.1))

    def plain_interpolate(known: Tensor) -> Tensor:
        distance, nearest = plain_knn(xyz, centres, 3)
        return (plain_rows(known, nearest) / (distance + 0.1)[..., None]).sum(2)

    yield Case(
        "`pointnet2_ops`: interpolation, and backward",
        lambda: gradient_of(interpolate, channels_first[..., :SAMPLES]).mT,
        partial(gradient_of, plain_interpolate, features[:, :SAMPLES]),
    )

    def fill_balls() -> Tensor:
        out = torch.zeros(len(xyz), SAMPLES, 64, dtype=torch.int32)
        pointnet2_batch_cuda.ball_query_wrapper(*xyz.shape[:2], SAMPLES, 0.3, 64, centres, xyz, out)
        return out

    yield Case(
        "`pointnet2_batch_cuda`: balls of 64, radius 0.3",
        fill_balls,
        partial(plain_ball, 0.3, 64, xyz, centres),
    )


def distance_cases(xyz: Tensor, centres: Tensor) -> Iterator[Case]:
    def search(name: str, queries: Tensor, points: Tensor, k: int) -> Case:
        return Case(
            f"`knn_cuda`: {name}",
            lambda: knn_cuda.KNN(k, transpose_mode=True)(points, queries)[1],
            lambda: plain_knn(queries, points, k)[1],
        )

    yield search("32 nearest to each sample", centres, xyz, 32)
    for dims in (64, 256):
        features = torch.randn(*xyz.shape[:2], dims)
        yield search(f"20 nearest in {dims} dimensions", features, features, 20)
        small = features.view(-1, 128, dims)
        yield search(f"20 nearest in {dims} dimensions, clouds of 128", small, small, 20)

    def match(one: Tensor, other: Tensor) -> Tensor:
        there, back, *indices = chamfer.forward(one, other)
        means = [torch.full_like(squares, 1 / squares.numel()) for squares in (there, back)]
        return chamfer.backward(one, other, *indices, *means)[0]

    patches = plain_rows(xyz, plain_knn(centres[:, :64], xyz, 32)[1]).flatten(0, 1)
    for name, clouds in (("whole clouds", xyz), ("64 patches of 32 points a cloud", patches)):
        other = clouds + 0.02 * torch.randn_like(clouds)
        yield Case(
            f"`chamfer`: {name}, and backward",
            partial(match, clouds, other),
            partial(gradient_of, partial(plain_chamfer, other=other), clouds),
        )
    scene = xyz[:4].flatten(0, 1)
    yield Case(
        "`simple_knn`: four clouds as one",
        partial(distCUDA2, scene),
        lambda: plain_knn(scene, scene, 4)[0][:, 1:].square().mean(1),
    )


def flat_cases(xyz: Tensor) -> Iterator[Case]:
    """The plain code treats the flat clouds as a batch, which only equal sizes allow."""
    clouds, size, _ = xyz.shape
    flat = xyz.flatten(0, 1)
    offset = torch.arange(1, clouds + 1) * size
    starts = offset[:, None] - size
    yield Case(
        "`pointops`: FPS",
        partial(pointops.farthest_point_sampling, flat, offset, offset // size * SAMPLES),
        lambda: (plain_fps(xyz, SAMPLES) + starts).flatten(),
    )

    def plain_table() -> Tensor:
        return (plain_knn(xyz, xyz, 16)[1] + starts[..., None]).flatten(0, 1)

    yield Case(
        "`pointops`: 16 nearest", lambda: pointops.knn_query(16, flat, offset)[0], plain_table
    )
    batch = pointops.offset2batch(offset)
    yield Case(
        "`torch_cluster`: 16 nearest",
        lambda: torch_cluster.knn(flat, flat, 16, batch, batch)[1].view(-1, 16),
        plain_table,
    )


def pytorch3d_cases(xyz: Tensor) -> Iterator[Case]:
    yield Case(
        "`pytorch3d`: FPS",
        lambda: ops.sample_farthest_points(xyz, K=SAMPLES)[1],
        partial(plain_fps, xyz, SAMPLES),
    )
    other = xyz + 0.02 * torch.randn_like(xyz)
    yield Case(
        "`pytorch3d`: `chamfer_distance`, and backward",
        partial(gradient_of, lambda x: loss.chamfer_distance(x, other)[0], xyz),
        partial(gradient_of, partial(plain_chamfer, other=other), xyz),
    )


def list_cases(xyz: Tensor) -> list[Case]:
    centres = plain_rows(xyz, plain_fps(xyz, SAMPLES))
    return [
        *pointnet2_cases(xyz, centres),
        *distance_cases(xyz, centres),
        *flat_cases(xyz),
        *pytorch3d_cases(xyz),
    ]


def draw_clouds(pos: Tensor, clouds: int) -> Tensor:
    """Draw random subsets in a ball of radius 1. It avoids the origin, which FPS may skip."""
    pos = (pos - pos.mean(0)).float()
    pos = pos / pos.norm(dim=1).max() + torch.tensor([0, 0, 1.1])
    return pos[torch.randperm(len(pos))[: clouds * POINTS]].view(clouds, POINTS, 3)


@one_thread()
def main() -> None:
    args = arguments(__doc__, f"one cloud of at least {CLOUDS * POINTS:,} points to draw from")
    torch.manual_seed(0)
    rows = []
    for case in list_cases(draw_clouds(load(args.clouds[0])[0], CLOUDS)):
        ours, plain = in_turns(case.ours, case.plain, runs=RUNS)
        rows.append([case.name, f"{1000 * ours:.1f}", f"{1000 * plain:.1f}", ours / plain])
    text = table(["Call", "Stand-in, ms", "Plain torch, ms", "Our time over plain torch's"], rows)
    publish(args.docs / "performance.md", "extensions", f"{text}\n\nMeasured on {machine()}.")


if __name__ == "__main__":
    main()
