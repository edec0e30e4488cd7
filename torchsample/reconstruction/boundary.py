"""Which sample holds each point before a solve."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.constants import WEAK_DEGREE, WEAK_EDGE
from .._core.formulas import squared_norms
from .._core.layout import CSR
from .._core.memo import keep_notes_for
from .._core.ops import operation
from .._core.segment import arange_like, counts2ptr, ptr2index
from .._core.sync import is_asynchronous
from .._kernels import kernels_for, may_synchronize
from ..graph.backends import match_clouds, search
from ..graph.graph import Graph, check_graph

_WINDOW = 16
_BLIND_HOPS = 64
_NO_SAMPLE = "index must name at least one point of each cloud"


def checked_index(index: Tensor, graph: Graph) -> Tensor:
    check_graph(graph)
    checks.check_integers(index, "index")
    if index.ndim != 1:
        raise ValueError(f"index must have shape (S,), got {tuple(index.shape)}")
    checks.check_device(index, "index", graph.device)
    return index.long()


def checked_sample_map(
    index: Tensor, csr: CSR, wait: bool = True, empty: str = _NO_SAMPLE
) -> Tensor:
    """Check ``index``, and give each row its place in it, or -1."""
    count = len(csr.perm)
    samples = len(index)
    outside = f"index must lie in [0, {count})"
    if count == 0 or samples == 0:
        if count or samples:
            raise ValueError(empty if count else outside)
        return index.new_empty(0)
    points = checks.host_view(index) if wait else index
    checks.require((points.min() >= 0) & (points.max() < count), outside, wait=wait)
    sample_of_row, counts = kernels_for(index).sample_map(csr, index)
    checks.require(counts.sum() == samples, "index must not repeat a point", wait=wait)
    checks.require(((counts > 0) | (csr.ptr.diff() == 0)).all(), empty, wait=wait)
    return sample_of_row


def nearest_samples(csr: CSR, pos: Tensor, sample_of_row: Tensor, rows: Tensor) -> Tensor:
    """For some rows, the place in ``index`` of the nearest sample of their cloud."""
    kernels = kernels_for(pos)
    order = csr.perm
    ends = csr.ptr[1:].contiguous()
    sampled = (sample_of_row >= 0).nonzero()[:, 0]
    sampled = sampled[sample_of_row[sampled].argsort()]
    cloud_x, cloud_y = (torch.searchsorted(ends, part, right=True) for part in (sampled, rows))
    x = kernels.morton_sort(pos[order[sampled]], cloud_x)
    y = kernels.morton_sort(pos[order[rows]], cloud_y)
    neighbors = search(x, y, match_clouds(x, cloud_x, y, cloud_y), 1)[:, 0]
    return torch.empty_like(rows).scatter_(0, y.perm, x.perm[neighbors.long()])


def _nearby_samples(csr: CSR, pos: Tensor, sample_of_row: Tensor) -> Tensor:
    """The nearest among the samples next on the curve, which needs no wait for the device."""
    count = len(sample_of_row)
    sampled = sample_of_row >= 0
    rows = (~sampled).byte().argsort(stable=True)
    before = counts2ptr(sampled)
    cloud = ptr2index(csr.ptr, count)[:, None]
    window = before[:-1, None] + arange_like(2 * _WINDOW, sample_of_row) - _WINDOW
    near = rows[window.clamp(before[csr.ptr[cloud]], before[csr.ptr[cloud + 1]] - 1)]
    points = pos.double()[csr.perm]
    best = squared_norms(points[:, None] - points[near]).argmin(1, keepdim=True)
    return sample_of_row[near.gather(1, best)[:, 0]]


def _trusted(
    csr: CSR,
    degree: Tensor,
    sample_of_row: Tensor,
    confidence: Tensor,
    dtype: torch.dtype,
    wait: bool,
) -> tuple[Tensor, Tensor]:
    """The sample map without those of confidence 0, and a mask of those that may move."""
    checks.require((confidence >= 0).all(), "confidence must be non-negative", wait=wait)
    trust = confidence.double()[sample_of_row].where(sample_of_row >= 0, 0.0)
    served = (counts2ptr(trust > 0)[csr.ptr].diff() > 0) | (csr.ptr.diff() == 0)
    message = "confidence must be positive for at least one sample of each cloud"
    checks.require(served.all(), message, wait=wait)
    movable = (trust * WEAK_EDGE < degree) & (degree >= torch.finfo(dtype).tiny)
    return sample_of_row.where(trust > 0, -1), (trust > 0) & movable


def _fake_anchors(index: Tensor, csr: list[Tensor], *_: Any) -> list[Tensor]:
    dtypes = torch.int64, torch.bool, torch.bool, torch.float64
    return [torch.empty_like(CSR(*csr).perm, dtype=dtype) for dtype in dtypes]


@operation("anchor", fake=_fake_anchors)
def anchor(
    index: Tensor,
    topology: list[Tensor],
    weight: Tensor,
    pos: Tensor | None,
    hops: int | None,
    confidence: Tensor | None = None,
) -> list[Tensor]:
    """Per row: the fields of a Boundary, and its degree.

    With ``hops``, the device path looks no farther for a sample, and never waits.
    """
    csr = CSR(*topology)
    kernels = kernels_for(weight)
    fused = kernels.fused_boundary(csr, weight, index, pos, confidence)
    if fused is not None:
        boundary, degree, sound = fused
        wait = hops is None and may_synchronize(weight)
        if not wait or sound:  # Otherwise the checks below name the fault.
            checks.require(wait or sound, "index or confidence is out of range", wait=False)
            keep_notes_for(degree)["sourced"] = True  # No point takes its cloud's mean.
            return [*boundary, degree]
    hops = None if kernels.ON_HOST else _BLIND_HOPS if hops is None and is_asynchronous() else hops
    wait = hops is None
    sample_of_row = checked_sample_map(index, csr, wait)
    degree = kernels.degree(csr, weight)
    if len(sample_of_row) == 0:
        return [sample_of_row, sample_of_row >= 0, sample_of_row >= 0, degree]
    keep_notes_for(degree)
    if confidence is not None:
        sample_of_row, soft = _trusted(csr, degree, sample_of_row, confidence, weight.dtype, wait)
    source = kernels.propagate_sources(
        csr, weight, degree, sample_of_row, WEAK_DEGREE[weight.element_size()], hops
    )
    view = checks.host_view if kernels.ON_HOST else Tensor.detach
    sampled = view(sample_of_row) >= 0
    lost = view(source) < 0
    if pos is not None and not wait:
        source = _nearby_samples(csr, pos, sample_of_row).where(lost, source)
    elif pos is not None and lost.any():
        rows = torch.as_tensor(lost).nonzero()[:, 0]
        source = source.index_copy(0, rows, nearest_samples(csr, pos, sample_of_row, rows))
    fixed = torch.as_tensor(sampled | lost)
    return [
        source,
        fixed if confidence is None else fixed & ~soft,
        torch.as_tensor(sampled),
        degree,
    ]
