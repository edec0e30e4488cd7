"""Decide which rows of a solve are fixed, and from which sample each row starts.

A point that no positive weight joins to a sample is fixed at the nearest sample. A solve that
cannot check its result also fixes the points behind the cut-offs ``WEAK_EDGE`` and
``WEAK_DEGREE``, since its few steps could not move them and might overflow on them.
"""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.constants import WEAK_DEGREE, WEAK_EDGE
from .._core.formulas import squared_norms
from .._core.layout import CSR, Boundary
from .._core.memo import attach_cache
from .._core.ops import operation
from .._core.segment import arange_like, counts2ptr, ptr2index
from .._kernels import kernels_for, may_synchronize
from ..graph.backends import match_clouds, search
from ..graph.graph import Graph, check_graph

_WINDOW = 16  # Samples to each side on the Morton curve, among which a near one is sought.
_ASYNCHRONOUS_HOPS = 64
_MAX_SCANNED = 32768  # In clouds up to this mean size, a fused kernel may try all the samples.
_NO_SAMPLE = "index must name at least one point of each cloud"


def checked_index(index: Tensor, graph: Graph) -> Tensor:
    """Check the type and the shape of ``index``, and return it as int64."""
    check_graph(graph)
    checks.check_integers(index, "index")
    if index.ndim != 1:
        raise ValueError(f"index must have shape (S,), got {tuple(index.shape)}")
    checks.check_device(index, "index", graph.device)
    return index.long()


def checked_sample_map(
    index: Tensor, csr: CSR, synchronizes: bool = True, empty: str = _NO_SAMPLE
) -> Tensor:
    """Check ``index``, and give each row its place in it, or -1."""
    count = len(csr.perm)
    samples = len(index)
    outside = f"index must lie in [0, {count})"
    if count == 0 or samples == 0:
        if count or samples:
            raise ValueError(empty if count else outside)
        return index.new_empty(0)
    points = checks.host_view(index) if synchronizes else index
    checks.require((points.min() >= 0) & (points.max() < count), outside, wait=synchronizes)
    sample_of_row, counts = kernels_for(index).sample_map(csr, index)
    checks.require(counts.sum() == samples, "index must not repeat a point", wait=synchronizes)
    checks.require(((counts > 0) | (csr.ptr.diff() == 0)).all(), empty, wait=synchronizes)
    return sample_of_row


def _find_nearest_samples(csr: CSR, pos: Tensor, sample_of_row: Tensor, rows: Tensor) -> Tensor:
    """Return for some rows the place in ``index`` of the nearest sample of their cloud."""
    kernels = kernels_for(pos)
    ends = csr.ptr[1:].contiguous()
    sampled = (sample_of_row >= 0).nonzero()[:, 0]
    places, order = sample_of_row[sampled].sort()  # Ties go to the earlier sample.
    sampled = sampled[order]
    cloud_x = torch.searchsorted(ends, sampled, right=True)
    cloud_y = torch.searchsorted(ends, rows, right=True)
    x = kernels.morton_sort(pos[csr.perm[sampled]], cloud_x)
    y = kernels.morton_sort(pos[csr.perm[rows]], cloud_y)
    neighbors = search(x, y, match_clouds(x, cloud_x, y, cloud_y), 1)[:, 0]
    return torch.empty_like(rows).scatter_(0, y.perm, places[x.perm[neighbors.long()]])


def _place_lost_rows(csr: CSR, pos: Tensor, boundary: Boundary) -> Boundary:
    """Give the rows that have no source the nearest sample, which waits for the device."""
    source, _, sampled = boundary
    rows = (source < 0).nonzero()[:, 0]
    if len(rows) == 0:
        return boundary
    nearest = _find_nearest_samples(csr, pos, source.where(sampled, -1), rows)
    return boundary._replace(source=source.index_copy(0, rows, nearest))


def _find_nearby_samples(csr: CSR, pos: Tensor, sample_of_row: Tensor) -> Tensor:
    """Return for each row the nearest of the samples next to it on the curve, without waiting."""
    count = len(sample_of_row)
    sampled = sample_of_row >= 0
    samples_first = (~sampled).byte().argsort(stable=True)
    samples_before = counts2ptr(sampled)
    cloud = ptr2index(csr.ptr, count)[:, None]
    first = samples_before[csr.ptr[cloud]]
    last = samples_before[csr.ptr[cloud + 1]] - 1
    window = samples_before[:-1, None] + arange_like(2 * _WINDOW, sample_of_row) - _WINDOW
    near = samples_first[window.clamp(first, last)]
    points = pos.double()[csr.perm]
    best = squared_norms(points[:, None] - points[near]).argmin(1, keepdim=True)
    return sample_of_row[near.gather(1, best)[:, 0]]


def _drop_ignored(
    csr: CSR, sample_of_row: Tensor, confidence: Tensor, synchronizes: bool
) -> Tensor:
    """Check ``confidence``, and return the sample map without the samples whose own is 0."""
    checks.require((confidence >= 0).all(), "confidence must be non-negative", wait=synchronizes)
    kept = (sample_of_row >= 0) & (confidence[sample_of_row] > 0)
    served = (counts2ptr(kept)[csr.ptr].diff() > 0) | (csr.ptr.diff() == 0)
    message = "confidence must be positive for at least one sample of each cloud"
    checks.require(served.all(), message, wait=synchronizes)
    return sample_of_row.where(kept, -1)


def _find_soft_samples(sample_of_row: Tensor, confidence: Tensor, degree: Tensor) -> Tensor:
    """Return a mask of the samples whose edges are heavy enough to move them from their values."""
    return (sample_of_row >= 0) & (confidence.double()[sample_of_row] * WEAK_EDGE < degree)


def _find_boundary(
    csr: CSR,
    weight: Tensor,
    degree: Tensor,
    sample_of_row: Tensor,
    pos: Tensor | None,
    degree_floor: float | None,
) -> Boundary:
    """Follow the edges to any distance, which waits for the device."""
    kernels = kernels_for(weight)
    source = kernels.propagate_sources(csr, weight, degree, sample_of_row, degree_floor, None)
    view = checks.host_view if kernels.ON_HOST else Tensor.detach
    sampled = view(sample_of_row) >= 0
    lost = view(source) < 0
    boundary = Boundary(source, torch.as_tensor(sampled | lost), torch.as_tensor(sampled))
    return _place_lost_rows(csr, pos, boundary) if pos is not None and lost.any() else boundary


def _find_boundary_asynchronously(
    csr: CSR,
    weight: Tensor,
    degree: Tensor,
    sample_of_row: Tensor,
    pos: Tensor | None,
    degree_floor: float | None,
    hops: int | None,
) -> Boundary:
    """Follow the edges for a fixed number of hops, and never wait for the device."""
    hops = _ASYNCHRONOUS_HOPS if hops is None else hops
    source = kernels_for(weight).propagate_sources(
        csr, weight, degree, sample_of_row, degree_floor, hops
    )
    sampled = sample_of_row >= 0
    lost = source < 0
    if pos is not None:
        source = _find_nearby_samples(csr, pos, sample_of_row).where(lost, source)
    return Boundary(source, sampled | lost, sampled)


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
    """Check the samples, and return by row the fields of a ``Boundary`` and the degree.

    ``hops`` is given for ``tol=0``. A device then looks no farther for a sample, and never waits.
    """
    csr = CSR(*topology)
    kernels = kernels_for(weight)
    checks_residual = hops is None
    synchronizes = (checks_residual and may_synchronize(weight)) or kernels.ON_HOST
    degree_floor = None if checks_residual else WEAK_DEGREE[weight.element_size()]

    searches = synchronizes and len(csr.perm) > _MAX_SCANNED * (len(csr.ptr) - 1)
    scanned = None if searches else pos
    fused = kernels.fused_boundary(csr, weight, index, scanned, confidence, degree_floor)
    if fused is not None:
        boundary, degree, inputs_valid = fused
        if not synchronizes:
            checks.require(inputs_valid, "index or confidence is out of range", wait=False)
        if not synchronizes or inputs_valid:  # Otherwise the checks below name the fault.
            if searches and pos is not None:
                boundary = _place_lost_rows(csr, pos, boundary)
            attach_cache(degree)
            return [*boundary, degree]

    sample_of_row = checked_sample_map(index, csr, synchronizes)
    degree = kernels.degree(csr, weight)
    if len(sample_of_row) == 0:
        return [sample_of_row, sample_of_row >= 0, sample_of_row >= 0, degree]
    if confidence is not None:
        sample_of_row = _drop_ignored(csr, sample_of_row, confidence, synchronizes)
    if synchronizes:
        boundary = _find_boundary(csr, weight, degree, sample_of_row, pos, degree_floor)
    else:
        boundary = _find_boundary_asynchronously(
            csr, weight, degree, sample_of_row, pos, degree_floor, hops
        )
    if confidence is not None:
        soft = _find_soft_samples(sample_of_row, confidence, degree)
        if not checks_residual:
            soft &= degree >= torch.finfo(weight.dtype).tiny
        boundary = boundary._replace(fixed=boundary.fixed & ~soft)
    attach_cache(degree)
    return [*boundary, degree]
