"""The sampler behind each stand-in's FPS, and the extensions' rules for FPS itself."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import dense, sampling
from .._core.torch_private import in_one_piece
from ._arguments import without_waiting
from ._gathers import gather_rows
from ._searches import mark_repeats

FLAT: dict[str, Callable[..., Tensor]] = {
    "fps": sampling.fps,
    "coverage": sampling.coverage_sample,
    "rabs": sampling.rabs,
}
PADDED: dict[str, Callable[..., Tensor]] = {"coverage": dense.coverage_sample, "rabs": dense.rabs}
SAMPLERS = tuple(FLAT)

# The sampler of each extension that has an FPS call, and of PyG.
WITH_FPS = ("pointnet2_batch_cuda", "pointnet2_ops", "pointops", "pytorch3d", "torch_cluster")
chosen = dict.fromkeys((*WITH_FPS, "pyg"), "fps")


def random_options(sampler: str, at_random: bool) -> dict[str, Any]:
    """Return the keywords that let a sampler follow torch's global generator. RABS has none."""
    return {"generator": torch.default_generator} if at_random and sampler != "rabs" else {}


def pick_flat(
    sampler: str,
    points: Tensor,
    batch: Tensor | None,
    sizes: list[int],
    counts: list[int],
    at_random: bool = False,
) -> Tensor:
    """Sample flat clouds whose sizes the host knows. Only RABS then waits for the device."""
    options = random_options(sampler, at_random)
    with nullcontext() if sampler == "rabs" else without_waiting(points):
        return FLAT[sampler](points, batch, num_samples=counts, sizes=sizes, **options)


def pick_farthest(
    points: Tensor, count: int, usable: Tensor | None = None, start: Tensor | None = None
) -> Tensor:
    """Return exactly ``count`` farthest points of each cloud of (B, N, D), with no wait.

    The first pick is ``start`` (B, 1), or else point 0. Later picks are among the ``usable``
    points (B, N), and the first of those repeats once all distances are 0.
    """
    if start is None:
        start = points.new_zeros(points.shape[0], 1, dtype=torch.int64)
    first = gather_rows(points, start)
    filler = torch.zeros_like(start)
    if usable is not None:
        # A copy of the first pick is at distance 0 from the beginning.
        points = points.where(usable[..., None], first)
        filler = usable.int().argmax(1, keepdim=True)
    points = torch.cat([first, points], 1)
    with without_waiting(points):
        index = dense.fps(points, num_samples=count)
    repeated = mark_repeats(gather_rows(points, index))
    later = (index - 1).where(~repeated, filler)[:, 1:]
    return torch.cat([start, later, filler.expand(-1, count - index.shape[1])], 1)


def pick_with(sampler: str, points: Tensor, count: int, at_random: bool = False) -> Tensor:
    """Return ``count`` ascending picks of each cloud of (B, N, D). A smaller one ends in 0."""
    options = random_options(sampler, at_random)
    if sampler == "rabs":  # It always waits.
        index = dense.rabs(points, num_samples=count)
    else:
        with without_waiting(points):
            index = dense.coverage_sample(points, num_samples=count, **options)
    return pad(index, (0, count - index.shape[1]))


@in_one_piece
def sample_batch(extension: str, xyz: Tensor, count: int, usable: Tensor | None = None) -> Tensor:
    """Answer the FPS call of ``extension`` on (B, N, 3) with its sampler: int32 (B, count)."""
    clouds, size, _ = xyz.shape
    if clouds == 0 or count == 0:
        return xyz.new_zeros(clouds, count, dtype=torch.int32)
    if size == 0:
        raise ValueError(f"xyz must have points to give {count} samples, got {tuple(xyz.shape)}")
    if chosen[extension] == "fps":
        return pick_farthest(xyz.detach(), count, usable).int()
    return pick_with(chosen[extension], xyz.detach(), count).int()
