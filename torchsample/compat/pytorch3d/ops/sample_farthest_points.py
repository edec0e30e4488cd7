"""Farthest-point sampling of padded clouds."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core.segment import arange_like
from ...._core.torch_private import in_one_piece
from ....dense.searches import clear_padding, mark_real
from ..._arguments import check_shape, checked_count, checked_index
from ..._samplers import PADDED, chosen, pick_farthest, pick_with, random_options
from .._lengths import as_spans, checked_lengths
from .utils import masked_gather


def _checked_counts(K: int | Sequence[int] | Tensor, clouds: int) -> list[int]:
    if np.ndim(K) == 0:
        return [checked_count(K, "K", 0)] * clouds
    counts = K if isinstance(K, Tensor) else torch.tensor(K, device="cpu")
    return [checked_count(count, "K", 0) for count in checked_index(counts, "K", clouds).tolist()]


def _pick(points: Tensor, lengths: Tensor | None, counts: list[int], at_random: bool) -> Tensor:
    """Return (B, max(counts)) picks, with -1 beyond a cloud's length. No count is above P."""
    sampler = chosen["pytorch3d"]
    width = max(counts)
    if sampler == "fps":
        start = torch.randint(2**62, (len(counts),), device=points.device) if at_random else None
        return pick_farthest(points, width, None, lengths, start)
    if lengths is None and min(counts) == width:
        return pick_with(sampler, points, width, at_random)
    lengths = checked_lengths(lengths, "lengths", points)
    index = PADDED[sampler](
        clear_padding(points, lengths),
        num_samples=[max(count, 1) for count in counts],
        lengths=None if lengths is None else lengths.clamp(min=1),
        **random_options(sampler, at_random),
    )
    return index if lengths is None else index.where(mark_real(lengths, width), -1)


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
    clouds, size, _ = points.shape
    lengths = as_spans(points, lengths, "lengths").bounds
    wanted = _checked_counts(K, clouds)
    counts = [min(count, size) for count in wanted]
    width = max(counts, default=0)
    if width == 0:
        index = points.new_empty(clouds, 0, dtype=torch.int64)
    else:
        index = _pick(points.detach(), lengths, counts, random_start_point)
    if min(counts, default=0) < width:
        ends = torch.as_tensor(K).to(index.device, non_blocking=index.is_cuda)
        index.masked_fill_(arange_like(width, index) >= ends[:, None], -1)
    if max(wanted, default=0) > width:
        index = pad(index, (0, max(wanted) - width), value=-1)
    return masked_gather(points, index), index
