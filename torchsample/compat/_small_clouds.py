"""A short way for torch-cluster's calls on a GPU, where the clouds are small and follow in turn.

Those calls wait for the device anyway, so the host reads the cloud ids, and one launch does the
work. Each function returns None where it does not serve, also for input that the long way refuses.
"""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._core.functional import is_traced
from .._core.segment import arange_like
from .._core.sync import uploaded
from .._kernels import fused_kernels_for, kernels_for
from .._kernels.fused_interface import SMALL_CLOUD, Rule, Spans
from ..dense.searches import check_scanned, scan_spans
from ..sampling.farthest import draw_places
from ..sampling.inputs import draw_seed

_MOST_POINTS = 2**18  # More cloud ids take longer to read than the long way takes to launch.
_MOST_NEIGHBORS = 128  # The table has so many columns, however few are found.


def may_scan(points: Tensor) -> bool:
    if points.is_cpu or is_traced() or kernels_for(points).ON_HOST:
        return False
    return points.ndim == 2 and points.is_floating_point() and 0 < len(points) <= _MOST_POINTS


def read_sizes(points: Tensor, batch: Tensor | None, batch_size: int | None) -> Tensor | None:
    """Return the number of points of each cloud id, on the host, if the ids ascend."""
    if not may_scan(points):
        return None
    if batch is None:
        return torch.tensor([len(points)], device="cpu")
    if (batch.dtype, batch.shape, batch.device) != (torch.int64, (len(points),), points.device):
        return None
    ids = batch.cpu()
    if ids[0] < 0 or ids[-1] >= (batch_size or _MOST_POINTS) or (ids.diff() < 0).any():
        return None
    return ids.bincount(minlength=batch_size or 0)


def sample_small(points: Tensor, sizes: Tensor, counts: Tensor, at_random: bool) -> Tensor | None:
    """Pick what :func:`torchsample.fps` picks. ``sizes`` and ``counts`` are on the host."""
    largest = int(sizes.max())
    if largest > SMALL_CLOUD or not 0 < points.shape[1] <= 3:
        return None
    counts = counts.minimum(sizes)
    start = torch.zeros_like(sizes)
    if (seed := draw_seed(torch.default_generator if at_random else None)) is not None:
        start = draw_places(arange_like(len(sizes), sizes), sizes, int(seed))
    table = torch.stack([sizes.cumsum(0), counts.cumsum(0), start])
    ends, new_ends, start = uploaded(table, points.device)
    x = Spans(points.detach(), ends)
    kernels = fused_kernels_for(points)
    found = kernels.scan_farthest(x, largest, int(counts.sum()), new_ends, None, start, True)
    if found is None:
        return None
    check_scanned(found, (x, "src", "batch"))
    return found.index


def search_small(
    x: Tensor, y: Tensor, batch_x: Tensor | None, batch_y: Tensor | None, batch_size: int | None,
    rule: Rule, skips_same: bool = False, pairs_clouds: bool = False,
) -> Tensor | None:  # fmt: skip
    """Return the table of the kernel ``scan``, in which a short row ends in negative numbers.

    With ``pairs_clouds``, both sets must have the same cloud ids.
    """
    if not (may_scan(x) and type(rule.k) is int and 0 < rule.k <= _MOST_NEIGHBORS):
        return None
    if (x.device, x.shape[1:]) != (y.device, y.shape[1:]):
        return None
    sizes = read_sizes(x, batch_x, batch_size)
    if sizes is None or sizes.max() > SMALL_CLOUD:
        return None
    query_sizes = sizes if y is x and batch_y is batch_x else read_sizes(y, batch_y, batch_size)
    if query_sizes is None:
        return None
    both = pad_sequence([sizes, query_sizes], batch_first=True)
    if pairs_clouds and not torch.equal(both[0] > 0, both[1] > 0):
        return None
    ends = uploaded(both.cumsum(1), x.device)
    points = Spans(x.detach(), ends[0])
    queries = Spans(y.detach(), ends[1])
    found = scan_spans(points, queries, rule, skips_same)
    if found is None:
        return None
    check_scanned(found, (points, "x", "batch_x"), (queries, "y", "batch_y"))
    return found.index


def list_edges(table: Tensor, flow: str = "target_to_source") -> Tensor:
    """Turn such a table into pairs, whose row 0 holds the queries unless ``flow`` says else."""
    query, column = (table >= 0).nonzero().unbind(1)
    rows = [query, table[query, column]]
    return torch.stack(rows if flow == "target_to_source" else rows[::-1])
