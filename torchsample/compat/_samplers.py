"""The sampler behind each stand-in's FPS, and the extensions' rules for FPS itself."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import dense, sampling
from .._core.ops import indices_like, operation
from .._core.segment import arange_like
from .._core.torch_private import in_one_piece
from .._kernels import fused_kernels_for, kernels_for
from .._kernels.fused_interface import SMALL_CLOUD, Spans
from ..dense.searches import check_bounds, check_scanned, clear_padding, mark_real
from ._arguments import without_waiting
from ._gathers import gather_rows

FLAT: dict[str, Callable[..., Tensor]] = {
    "fps": sampling.fps,
    "coverage": sampling.coverage_sample,
    "rabs": sampling.rabs,
}
PADDED: dict[str, Callable[..., Tensor]] = {"coverage": dense.coverage_sample, "rabs": dense.rabs}
SAMPLERS = tuple(FLAT)

# The sampler of each extension that has an FPS call, and of PyG.
WITH_FPS = (
    "pointnet2",
    "pointnet2_batch_cuda",
    "pointnet2_cuda",
    "pointnet2_ops",
    "pointops",
    "pointops_cuda",
    "pytorch3d",
    "torch_cluster",
)
chosen = dict.fromkeys((*WITH_FPS, "pyg"), "fps")


def random_options(sampler: str, at_random: bool) -> dict[str, Any]:
    """Return the keywords that let a sampler follow torch's global generator. RABS has none."""
    return {"generator": torch.default_generator} if at_random and sampler != "rabs" else {}


def _waiting_where_it_pays(sampler: str, points: Tensor, size: int) -> AbstractContextManager[None]:
    """RABS has to wait. FPS on a large cloud would launch every round that it might need."""
    waits = sampler == "rabs" or (sampler == "fps" and size > SMALL_CLOUD)
    return nullcontext() if waits else without_waiting(points)


def pick_flat(
    sampler: str,
    points: Tensor,
    batch: Tensor | None,
    sizes: list[int],
    counts: list[int],
    at_random: bool = False,
) -> Tensor:
    """Sample flat clouds whose sizes the host knows."""
    options = random_options(sampler, at_random)
    with _waiting_where_it_pays(sampler, points, max(sizes, default=0)):
        return FLAT[sampler](points, batch, num_samples=counts, sizes=sizes, **options)


def scan_farthest(x: Spans, largest: int, count: int, **options: Any) -> Tensor | None:
    """Run the kernel of this name and check its input, or return None if it does not serve."""
    points = x.points
    if largest > SMALL_CLOUD or not 0 < points.shape[-1] <= 3 or not points.is_floating_point():
        return None
    found = fused_kernels_for(points).scan_farthest(x, largest, count, **options)
    if found is None:
        return None
    with without_waiting(points):
        check_scanned(found, (x, "points", "offset" if x.is_flat else "lengths"))
    return found.index


def _pick_sorted(points: Tensor, count: int, usable: Tensor | None, start: Tensor | None) -> Tensor:
    """Follow the rules of ``scan_farthest`` on full clouds, by :func:`torchsample.fps`."""
    clouds, size, _ = points.shape
    filler = points.new_zeros(clouds, 1, dtype=torch.int64)
    if usable is not None:  # A copy of the first pick is at distance 0 from the beginning.
        first = points[:, :1] if start is None else gather_rows(points, start[:, None])
        points = points.where(usable[..., None], first)
        filler = usable.int().argmax(1, keepdim=True)
    pos = points.flatten(0, 1)
    ids = arange_like(clouds, pos)[:, None]
    batch = ids.expand(clouds, size).contiguous().flatten()
    with _waiting_where_it_pays("fps", pos, size):
        index = sampling.fps(pos, batch, num_samples=count, start=start, sizes=[size] * clouds)
    repeated = kernels_for(pos).repeats(pos[index], batch[index]).view(clouds, -1)
    index = (index.view(clouds, -1) - ids * size).where(~repeated, filler)
    return torch.cat([index, filler.expand(-1, count - index.shape[1])], 1)


@operation("farthest_table", fake=lambda x, count, *_: indices_like(x, x.shape[0], count))
def pick_farthest(
    points: Tensor, count: int, usable: Tensor | None, lengths: Tensor | None, start: Tensor | None
) -> Tensor:
    """Pick in (B, N, D) as the kernel ``scan_farthest`` says, at any size and on any device.

    There are clouds and points. Only one of ``usable`` and ``lengths`` may be given.
    """
    x = Spans(points, lengths)
    size = points.shape[1]
    index = scan_farthest(x, size, count, usable=usable, start=start)
    if index is not None:
        return index
    if lengths is None:
        return _pick_sorted(points, count, usable, None if start is None else start % size)
    with without_waiting(points):
        check_bounds(x, "lengths")
    start = None if start is None else start % lengths.clamp(min=1)
    index = _pick_sorted(clear_padding(points, lengths), count, mark_real(lengths, size), start)
    return index.where(mark_real(lengths, count), -1)


def pick_with(sampler: str, points: Tensor, count: int, at_random: bool = False) -> Tensor:
    """Return ``count`` ascending picks of each cloud of (B, N, D). A smaller one ends in 0."""
    options = random_options(sampler, at_random)
    with _waiting_where_it_pays(sampler, points, points.shape[1]):
        index = PADDED[sampler](points, num_samples=count, **options)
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
        return pick_farthest(xyz.detach(), count, usable, None, None).int()
    return pick_with(chosen[extension], xyz.detach(), count).int()
