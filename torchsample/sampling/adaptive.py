"""Sampling that looks at the attributes."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from .._core import checks
from .._core.constants import MIN_DIVISOR
from .._core.layout import CSR
from .._core.segment import CloudReducer
from .._core.torch_private import in_one_piece
from .._kernels import kernels_for
from ..graph.graph import Graph, assembled, csr_of, has_given_edges
from ..reconstruction.glr import reconstruct
from ..reconstruction.problem import as_columns
from .budgets import Count, Ratio
from .checkpointing import sampler_operation
from .cover import Clouds, cover
from .inputs import SamplerInputs, checked_inputs

_FIRST_SHARE = 0.3  # Of the samples, placed by coverage before the rounds begin.
_ROUNDS = 10
_TOLERANCE = 1e-3  # The rounds only rank errors.


def _normalise(x: Tensor, csr: CSR) -> Tensor:
    """Scale each cloud by a power of two, so that its squared errors fit float32."""
    clouds = CloudReducer(csr.ptr, len(x))
    magnitude = x.abs().amax(1).double()[csr.perm]
    largest = clouds.reduce(magnitude, "max").clamp(min=MIN_DIVISOR)
    scale_of_row = torch.exp2(-largest.log2().floor())[clouds.of_row]
    scale = torch.empty_like(scale_of_row).scatter_(0, csr.perm, scale_of_row)
    return (x * scale[:, None]).to(x.dtype)


def rounds(sizes: Tensor, counts: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Split each cloud's count into what coverage places first, and what each round adds."""
    share = (_FIRST_SHARE * counts.double()).ceil().long()
    first = torch.where(counts == sizes, counts, share)
    totals = [(counts - first) * turn // _ROUNDS for turn in range(_ROUNDS + 1)]
    additions = [after - before for before, after in pairwise(totals)]
    return first, [added for added in additions if added.any()]


def priorities(x: Tensor, index: Tensor, graph: Graph, order: int) -> Tensor:
    """Rank the rows by how much error a new sample would remove there. Samples get -1."""
    kernels = kernels_for(x)
    csr, weight = csr_of(graph)
    error = x - reconstruct(x[index], index, graph, order=order, tol=_TOLERANCE)
    picked = x.new_zeros(len(x), dtype=torch.bool).index_fill_(0, index, True)
    degree = kernels.degree(csr, weight)
    return kernels.error_gain(csr, weight, degree, picked[csr.perm], error[csr.perm])


@sampler_operation("adaptive_sample")
def _adaptive_sample(
    pos: Tensor,
    job: list[Tensor],
    x: Tensor,
    order: int,
    sizes: list[int] | None = None,
    given_edges: bool = False,
) -> Tensor:
    csr, weight, budgets, batch = SamplerInputs.unpack(pos, job, sizes)
    if len(pos) == 0:
        return csr.perm.clone()
    clouds = Clouds(pos, budgets.sizes, csr, weight, given_edges)
    if x.numel() == 0:
        return cover(clouds, batch, budgets.counts)
    checks.require(x.isfinite().all(), "x must be finite")
    kernels = kernels_for(pos)
    graph = assembled(csr, weight, pos, None)
    x = _normalise(x, csr)
    first, additions = rounds(budgets.sizes, budgets.counts)
    index = cover(clouds, batch, first)
    for added in additions:
        ranks = priorities(x, index, graph, order)
        picked = (ranks < 0) | kernels.segment_topk(csr.ptr, ranks, added)
        index = kernels.mask_to_index(csr.perm, picked)
    return index


@in_one_piece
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
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """Put the samples where the reconstruction of ``x`` is worst.

    :func:`coverage_sample` places 30% of them. Ten rounds then rebuild ``x`` and add the
    points whose correction would remove the most squared error around them. The set
    depends on ``x``, so it has to be stored with the values.

    Args:
        x: The attributes, floating point, shape ``(N,)`` or ``(N, C)``.
        pos: Positions, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        ratio: In (0, 1]: a number, or one for each cloud id. A cloud of ``n`` points
            gives ``max(1, floor(ratio * n))``. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``; a smaller cloud gives all it has.
        graph: A graph of these points. Without it, the adaptive one is built.
        order: The order of :func:`reconstruct` that will rebuild ``x``: 1 or 2.
        batch_size: A bound on the ids in ``batch``, which saves a wait for the device.
        sizes: The number of points of each cloud id, on the host. It is checked against
            ``batch``, and implies ``batch_size``. This sampler still waits for the device.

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
    sizes, batch_size = checks.checked_sizes(sizes, batch_size)
    inputs = checked_inputs(pos, batch, ratio, num_samples, graph, "adaptive", batch_size)
    checks.check_signal(x, "x", pos.shape[0], pos.device)
    columns = as_columns(x.detach(), torch.promote_types(x.dtype, torch.float32))
    given_edges = graph is not None and has_given_edges(graph)
    return _adaptive_sample(pos.detach(), inputs, columns, int(order), sizes, given_edges)
