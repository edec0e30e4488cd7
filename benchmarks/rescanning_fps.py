"""The peer on a GPU: farthest point sampling as pointnet2_ops, pointops and PyTorch3D do it.

One block of threads serves a cloud, and scans all of it in float32 for each pick. It is written in
Triton, so it needs no CUDA compiler.
"""

from collections.abc import Sequence
from itertools import accumulate

import torch
import triton
import triton.language as tl
from torch import Tensor

MAX_THREADS = 1024


@triton.jit
def _keep_farther(gap, row, other_gap, other_row):
    keep = (gap > other_gap) | ((gap == other_gap) & (row < other_row))
    return tl.where(keep, gap, other_gap), tl.where(keep, row, other_row)


@triton.jit
def _rescan(points, gaps, picks, point_ptr, pick_ptr, threads: tl.constexpr):
    cloud = tl.program_id(0)
    start = tl.load(point_ptr + cloud)
    stop = tl.load(point_ptr + cloud + 1)
    pick = start
    for place in range(tl.load(pick_ptr + cloud), tl.load(pick_ptr + cloud + 1)):
        tl.store(picks + place, pick)
        x = tl.load(points + 3 * pick)
        y = tl.load(points + 3 * pick + 1)
        z = tl.load(points + 3 * pick + 2)
        widest = tl.full((threads,), -1.0, tl.float32)
        holder = tl.zeros((threads,), tl.int32)
        for first in range(start, stop, threads):
            row = first + tl.arange(0, threads)
            inside = row < stop
            dx = tl.load(points + 3 * row, inside, other=0.0) - x
            dy = tl.load(points + 3 * row + 1, inside, other=0.0) - y
            dz = tl.load(points + 3 * row + 2, inside, other=0.0) - z
            gap = tl.minimum(tl.load(gaps + row, inside, other=-1.0), dx * dx + dy * dy + dz * dz)
            tl.store(gaps + row, gap, inside)
            holder = tl.where(gap > widest, row, holder)
            widest = tl.maximum(widest, gap)
        pick = tl.reduce((widest, holder), 0, _keep_farther)[1]


class RescanningFps:
    """Picks ``counts[i]`` of the ``sizes[i]`` points of each cloud, beginning with its first.

    The offsets are uploaded here, so that a timed call does not pay for them.
    """

    def __init__(self, sizes: Sequence[int], counts: Sequence[int], device: torch.device) -> None:
        offsets = [list(accumulate(lengths, initial=0)) for lengths in (sizes, counts)]
        self.offsets = [torch.tensor(ptr, dtype=torch.int32).to(device) for ptr in offsets]
        self.clouds = len(sizes)
        self.total = sum(counts)
        self.threads = min(max(triton.next_power_of_2(max(sizes)), 64), MAX_THREADS)

    def __call__(self, pos: Tensor) -> Tensor:
        """Return indices into ``pos``, float32 of shape ``(N, 3)``, whose clouds follow in turn."""
        picks = pos.new_empty(self.total, dtype=torch.int64)
        gaps = pos.new_full((len(pos),), torch.inf)
        warps = self.threads // (64 if torch.version.hip else 32)
        _rescan[(self.clouds,)](
            pos.contiguous(), gaps, picks, *self.offsets, self.threads, num_warps=warps
        )
        return picks
