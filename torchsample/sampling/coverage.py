"""Coverage sampling."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import CSR, Quota
from .._core.ops import detached, operation
from .._core.segment import arange_like, counts2ptr, invert_perm, tie_hashes
from .._kernels import kernels_for, may_synchronize
from ..graph.build import NEIGHBORS, connect
from ..graph.graph import Graph
from .budgets import Count, Ratio, some_indices
from .checkpointing import check_method_repeats
from .importance import candidates
from .inputs import SamplerInputs, cap_duplicate_edges, checked_inputs, draw_seed

_LOWEST_RATE = 0.08  # A lower one is reached in steps.
_STEP = 4
_FEW = 0.01
_FEWEST_HOPS, _MOST_HOPS = 2, 3  # More cost their cube, and gain nothing.


def _one_step(
    csr: CSR, weight: Tensor, pos: Tensor, sizes: Tensor, counts: Tensor, seed: int
) -> Tensor:
    kernels = kernels_for(pos)
    if not kernels.COVERAGE.caps_rows:
        csr, weight = cap_duplicate_edges(csr, weight, pos)
    hops = (sizes / (2 * counts + 2).double()).ceil().long().clamp(_FEWEST_HOPS, _MOST_HOPS)
    picked = kernels.coverage(csr, weight, Quota(counts2ptr(sizes), counts, hops), seed)
    points = kernels.sorted_points(csr, pos)
    picked = kernels.lloyd_step(csr, points, picked)
    return kernels.mask_to_index(csr.perm, picked, int(counts.sum()))


def _in_steps(
    csr: CSR, weight: Tensor, pos: Tensor, sizes: Tensor, counts: Tensor, seed: int = 0
) -> Tensor:
    """``counts`` points of each cloud, ascending. ``sizes`` and ``counts`` are on the host."""
    kept = torch.where(counts < _LOWEST_RATE * sizes.double(), sizes // _STEP, counts)
    index = _one_step(csr, weight, pos, sizes, kept, seed)
    if (kept == counts).all():
        return index
    return _among(index, _clouds_of(csr, index), pos, weight.dtype, kept, counts, seed)


def _clouds_of(csr: CSR, index: Tensor) -> Tensor:
    """For some points, the number of their cloud among those of ``csr``."""
    if len(csr.ptr) == 2:
        return torch.zeros_like(index)
    return torch.searchsorted(csr.ptr[1:].contiguous(), invert_perm(csr.perm)[index], right=True)


def _among(
    index: Tensor,
    cloud: Tensor,
    pos: Tensor,
    dtype: torch.dtype,
    sizes: Tensor,
    counts: Tensor,
    seed: int,
) -> Tensor:
    """Cover the points ``index``, ``sizes`` of them in each cloud, on their own adaptive graph."""
    if len(index) == 0:
        return index
    kernels = kernels_for(pos)
    filled = sizes > 0
    points = pos[index]
    ordered = kernels.morton_sort(points, cloud, len(sizes))
    if len(ordered.ptr) <= len(sizes):  # The empty clouds are not listed.
        sizes, counts = sizes[filled], counts[filled]
    csr, direction, mean = connect(ordered, NEIGHBORS["adaptive"])
    weight = kernels.edge_weights(ordered, csr, direction, mean, True, None, None, dtype)
    return index[_in_steps(csr, weight, points, sizes, counts, seed)]


def _chosen_anew(
    csr: CSR, dtype: torch.dtype, pos: Tensor, counts: Tensor, importance: Tensor | None, seed: int
) -> Tensor:
    """Cover distinct positions, thinned by ``importance``, so that the density follows it."""
    cloud = _clouds_of(csr, arange_like(len(pos), pos))
    wanted = counts.to(pos.device)
    repeated = kernels_for(pos).repeats(pos, cloud)
    sure, open_ = candidates(csr, repeated, importance, wanted, seed)
    sizes, taken = torch.stack(
        [counts2ptr(mask[csr.perm])[csr.ptr].diff() for mask in (open_, sure)]
    ).cpu()
    index = open_.nonzero()[:, 0]
    index = _among(index, cloud[index], pos, dtype, sizes, counts - taken, seed)
    return sure.index_fill(0, index, True).nonzero()[:, 0]


def covering_points(
    csr: CSR,
    weight: Tensor,
    pos: Tensor,
    batch: Tensor | None,
    sizes: Tensor,
    counts: Tensor,
    seed: int = 0,
) -> Tensor:
    """``counts`` points of each cloud, ascending.

    A few picks that repeat a position are replaced by others. A cloud with more starts over.
    """
    index = _in_steps(csr, weight, pos, sizes, counts, seed)
    if not may_synchronize(pos):
        return index
    ids = None if batch is None else batch.index_select(0, index)
    repeated = kernels_for(pos).repeats(pos.index_select(0, index), ids)
    if not checks.host_view(repeated).any():
        return index
    cloud = _clouds_of(csr, index)
    wasted = torch.bincount(cloud[repeated], minlength=len(counts)).cpu()
    kernels = kernels_for(pos)
    ids = None if batch is None or ids is None else torch.cat([ids, batch])
    unused = ~kernels.repeats(torch.cat([pos[index], pos]), ids)[len(index) :][csr.perm]
    spare = counts2ptr(unused)[csr.ptr].diff().cpu()
    redone = (wasted > _FEW * counts) | (wasted > spare)
    others = kernels.segment_topk(
        csr.ptr, tie_hashes(csr, seed).masked_fill(~unused, -1), wasted * ~redone
    )
    parts = [index[~(repeated | redone.to(pos.device)[cloud])], csr.perm[others]]
    if redone.any():
        parts.append(_chosen_anew(csr, weight.dtype, pos, counts * redone, None, seed))
    return torch.cat(parts).sort().values


@operation("coverage_sample", fake=some_indices)
def _coverage_sample(
    pos: Tensor,
    job: list[Tensor],
    salt: Tensor | None,
    importance: Tensor | None = None,
    known: list[int] | None = None,
) -> Tensor:
    csr, weight, (sizes, counts, _), batch = SamplerInputs.unpack(pos, job, known)
    if len(pos) == 0:
        return csr.perm.clone()
    check_method_repeats(kernels_for(pos).COVERAGE, len(pos))
    seed = 0 if salt is None else int(salt)
    if importance is None:
        return covering_points(csr, weight, pos, batch, sizes, counts, seed)
    checks.require(
        ((importance >= 0) & importance.isfinite()).all(),
        "importance must be finite and non-negative",
    )
    return _chosen_anew(csr, weight.dtype, pos, counts, importance, seed)


def coverage_sample(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    generator: torch.Generator | None = None,
    importance: Tensor | None = None,
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    r"""The recommended sampler: keep picking the point that the samples cover least.

    The coverage is :math:`\sum_{y \in S} q_y`, with :math:`q_y` the columns of
    :func:`interpolators`. Each sample then moves to the centre of the points that it
    serves. A rate below 8% is reached in steps of 25%, so the cost stays bounded.

    The other arguments are those of :func:`rags`.

    Args:
        graph: A graph of these points. Without it, the adaptive one is built.
        generator: Varies the set from call to call, for training.
        importance: Non-negative, shape ``(N,)``. A point's chance of being kept is in proportion
            to it, up to certainty. Points of importance 0 come last.
        sizes: The size of each cloud id, on the host, for :func:`asynchronous`.

    Returns:
        Distinct, ascending int64 indices into ``pos``. A position is taken twice only when no
        other is left. With many repeated positions, or with ``importance``, a cloud is sampled on
        the adaptive graph of the points that are in question, and not on ``graph``.

    Raises:
        ValueError: If ``importance`` is negative or not finite, or as :func:`rags` does.

    Example:
        >>> coverage_sample(torch.tensor([[0.0], [1.0], [2.0]]), num_samples=1)
        tensor([1])
    """
    sizes, batch_size = checks.checked_sizes(sizes, batch_size)
    inputs = checked_inputs(pos, batch, ratio, num_samples, graph, "adaptive", batch_size)
    if importance is not None:
        checks.check_tensor(importance, "importance")
        if importance.ndim != 1 or importance.is_complex():
            raise ValueError(
                f"importance must be real, of shape (N,), got {tuple(importance.shape)}"
            )
        checks.check_rows(importance, "importance", pos.shape[0], pos.device)
    return _coverage_sample(pos.detach(), inputs, draw_seed(generator), detached(importance), sizes)
