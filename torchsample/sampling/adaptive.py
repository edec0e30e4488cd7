"""Sampling that looks at the attributes."""

from itertools import pairwise

import torch
from torch import Tensor

from .._core import checks
from .._core.constants import MIN_DIVISOR
from .._core.layout import CSR
from .._core.ops import operation
from .._core.segment import CloudReducer
from .._kernels import kernels_for
from ..graph.graph import Graph, assembled, csr_of
from ..reconstruction.glr import reconstruct
from ..reconstruction.problem import as_columns
from .budgets import Count, Ratio, some_indices
from .coverage import covering_points
from .inputs import SamplerInputs, checked_inputs

_FIRST_SHARE, _ROUNDS = 0.3, 10
_TOLERANCE = 1e-3  # The rounds only rank errors.


def _normalised(x: Tensor, csr: CSR) -> Tensor:
    """Each cloud scaled by a power of two, so that its squared errors fit float32."""
    clouds = CloudReducer(csr.ptr, len(x))
    largest = clouds.reduce(x.abs().amax(1).double()[csr.perm], "max").clamp(min=MIN_DIVISOR)
    scale = torch.exp2(-largest.log2().floor())[clouds.of_row]
    return (x * torch.empty_like(scale).scatter_(0, csr.perm, scale)[:, None]).to(x.dtype)


def rounds(sizes: Tensor, counts: Tensor) -> tuple[Tensor, list[Tensor]]:
    """By cloud, how many samples coverage places, and how many each round adds."""
    first = torch.where(counts == sizes, counts, (_FIRST_SHARE * counts.double()).ceil().long())
    ends = [(counts - first) * turn // _ROUNDS for turn in range(_ROUNDS + 1)]
    return first, [after - before for before, after in pairwise(ends) if (after > before).any()]


def priorities(x: Tensor, index: Tensor, graph: Graph, order: int) -> Tensor:
    """By row, how much a new sample is wanted there; -1 at the samples."""
    kernels = kernels_for(x)
    csr = csr_of(graph).csr
    weight = csr_of(graph).weight
    error = x - reconstruct(x[index], index, graph, order=order, tol=_TOLERANCE)
    picked = x.new_zeros(len(x), dtype=torch.bool).index_fill_(0, index, True)[csr.perm]
    degree = kernels.degree(csr, weight)
    return kernels.error_gain(csr, weight, degree, picked, error[csr.perm])


@operation("adaptive_sample", fake=some_indices)
def _adaptive_sample(pos: Tensor, job: list[Tensor], x: Tensor, order: int) -> Tensor:
    csr, weight, (sizes, counts, _), batch = SamplerInputs.unpack(pos, job)
    if len(pos) == 0:
        return csr.perm.clone()
    if x.numel() == 0:
        return covering_points(csr, weight, pos, batch, sizes, counts)
    checks.require(x.isfinite().all(), "x must be finite")
    kernels = kernels_for(pos)
    graph = assembled(csr, weight, pos, None)
    x = _normalised(x, csr)
    first, later = rounds(sizes, counts)
    index = covering_points(csr, weight, pos, batch, sizes, first)
    for more in later:
        ranks = priorities(x, index, graph, order)
        picked = (ranks < 0) | kernels.segment_topk(csr.ptr, ranks, more)
        index = kernels.mask_to_index(csr.perm, picked)
    return index


def adaptive_sample(
    x: Tensor,
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    order: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """Put the samples where the reconstruction of ``x`` is worst.

    :func:`coverage_sample` places 30% of them. Ten rounds then rebuild ``x`` and add the
    points whose correction would remove the most squared error around them. The set
    depends on ``x``, so it has to be stored with the values.

    The other arguments are those of :func:`coverage_sample`.

    Args:
        x: The attributes, floating point, shape ``(N,)`` or ``(N, C)``.
        order: The order that will rebuild them.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: If ``x`` is not finite, or as :func:`rags` does.

    Example:
        >>> pos = torch.arange(40.0)[:, None]
        >>> 25 in adaptive_sample((pos == 25).float(), pos)
        True
    """
    checks.check_choice(order, "order", (1, 2))
    inputs = checked_inputs(pos, batch, ratio, num_samples, graph, "adaptive", batch_size)
    checks.check_signal(x, "x", pos.shape[0], pos.device)
    columns = as_columns(x.detach(), torch.promote_types(x.dtype, torch.float32))
    return _adaptive_sample(pos.detach(), inputs, columns, int(order))
