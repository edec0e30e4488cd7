"""Farthest-point sampling of padded clouds."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.torch_private import in_one_piece
from ..._arguments import check_shape, checked_count, checked_index
from ..._samplers import PADDED, chosen, pick_farthest, pick_with, random_options
from ..._searches import clear_padding, mark_real
from .._lengths import checked_lengths
from .utils import masked_gather


def _checked_counts(K: int | Sequence[int] | Tensor, points: Tensor) -> tuple[list[int], Tensor]:
    """Return the count of each cloud, on the host and on the device."""
    clouds = points.shape[0]
    if np.ndim(K) == 0:
        count = checked_count(K, "K", 0)
        return [count] * clouds, points.new_full((clouds,), count, dtype=torch.int64)
    counts = K if isinstance(K, Tensor) else torch.tensor(K, device="cpu")
    counts = checked_index(counts, "K", clouds)
    listed = [checked_count(count, "K", 0) for count in counts.tolist()]
    return listed, counts.to(points.device, non_blocking=counts.is_cpu)


def _pick(points: Tensor, lengths: Tensor | None, counts: list[int], at_random: bool) -> Tensor:
    """Return (B, max(counts)) picks. Those beyond a cloud's count or length mean nothing."""
    sampler = chosen["pytorch3d"]
    clouds, size, _ = points.shape
    width = max(counts)
    if sampler == "fps":
        usable = None if lengths is None else mark_real(lengths, size)
        start = None
        if at_random:
            choices = size if lengths is None else lengths.clamp(min=1)[:, None]
            start = torch.randint(2**62, (clouds, 1), device=points.device) % choices
        return pick_farthest(points, width, usable, start)
    if lengths is None and min(counts) == width:
        return pick_with(sampler, points, width, at_random)
    index = PADDED[sampler](
        points,
        num_samples=[max(count, 1) for count in counts],
        lengths=None if lengths is None else lengths.clamp(min=1),
        **random_options(sampler, at_random),
    )
    return pad(index, (0, width - index.shape[1]))


@in_one_piece
def sample_farthest_points(
    points: Tensor,
    lengths: Tensor | None = None,
    K: int | Sequence[int] | Tensor = 50,
    random_start_point: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return ``K`` farthest points of each cloud as float32 (B, max K, D), and their indices.

    Beyond a cloud's ``K`` or its length, the indices are -1 and the points 0.
    """
    check_shape(points, "points", "B", "P", "D")
    points = points.float()
    lengths = checked_lengths(lengths, "lengths", points)
    listed, counts = _checked_counts(K, points)
    width = max(listed, default=0)
    index = counts.new_full((points.shape[0], width), -1)
    if width > 0 and points.shape[1] > 0:
        picks = _pick(clear_padding(points.detach(), lengths), lengths, listed, random_start_point)
        counts = counts.clamp(max=points.shape[1]) if lengths is None else counts.minimum(lengths)
        index = picks.where(mark_real(counts, width), index)
    return masked_gather(points, index), index
