"""Reconstruction-aware global sampling."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import checks
from .._core.formulas import hops_for_rate
from .._core.layout import Quota
from .._core.notices import warn
from .._core.segment import counts2ptr
from .._core.torch_private import in_one_piece
from .._kernels import kernels_for
from ..graph.filters import RULES
from ..graph.graph import Graph
from .budgets import Budgets, Count, Ratio
from .checkpointing import sampler_operation
from .inputs import SamplerInputs, cap_duplicate_edges, checked_inputs

_MOST_HOPS = 10  # The cap on the default p, since the cost grows steeply with it.


def hops_of_clouds(budgets: Budgets, p: int | None, rule: str) -> Tensor:
    """Return the p of each cloud: the one given, or else the one that its rate calls for."""
    if p is not None:
        return torch.full_like(budgets.counts, p)
    wanted = [hops_for_rate(max(rate, 1e-9), rule) for rate in budgets.rates.tolist()]
    if max(wanted) > _MOST_HOPS:
        warn(
            f"below a rate of 5%, RAGS and RABS are slow and p is capped at {_MOST_HOPS}; "
            "use coverage_sample",
            once=True,
        )
    return budgets.counts.new_tensor(wanted).clamp(max=_MOST_HOPS)


@sampler_operation("rags")
def _rags(
    pos: Tensor,
    job: list[Tensor],
    p: int | None,
    rule: str = "uniform",
    sizes: list[int] | None = None,
) -> Tensor:
    csr, weight, budgets, _ = SamplerInputs.unpack(pos, job, sizes)
    if len(pos) == 0:
        return csr.perm.clone()
    kernels = kernels_for(pos)
    csr, weight = cap_duplicate_edges(csr, weight, pos)
    hops = hops_of_clouds(budgets, p, rule)
    quota = Quota(counts2ptr(budgets.sizes), budgets.counts, hops)
    # The picks are made in _kernels/cpu/rags/greedy.py, or in greedy.py of the other back ends.
    picked = kernels.greedy(csr, weight, quota)
    return kernels.mask_to_index(csr.perm, picked)


@in_one_piece
def rags(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    p: int | None = None,
    rule: str = "uniform",
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    r"""Pick samples by reconstruction-aware global sampling (Sridhara et al., arXiv 2410.01027).

    With :math:`q_x` the columns of :func:`interpolators`, repeatedly add the point that
    maximises

    .. math:: \|q_x\|^2 - \sum_{y \in S} \langle q_x, q_y \rangle^2 / \|q_y\|^2.

    ``torchsample.reference.rags`` is the same on dense matrices, in a few lines.

    Args:
        pos: Positions, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        ratio: In (0, 1]: a number, or one for each cloud id. A cloud of ``n`` points
            gives ``max(1, floor(ratio * n))``. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``; a smaller cloud gives all it has.
        graph: A graph of these points. Without it, the balanced one of :func:`build_graph` is
            built. Its ``weights="paper"`` give the authors' samples.
        p: The highest power in :func:`interpolators`. The default is :func:`hops` of the rate,
            up to 10.
        rule: The rule of :func:`hops`: ``"uniform"`` or ``"random"``.
        batch_size: A bound on the ids in ``batch``, which saves a wait for the device.
        sizes: The number of points of each cloud id, on the host. It is checked against
            ``batch``, and implies ``batch_size``. This sampler still waits for the device.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        TypeError: If ``pos`` is no tensor of real numbers.
        ValueError: If a position is not finite, an amount is out of range, both amounts are
            given, or ``batch``, ``graph`` or ``sizes`` does not match ``pos``.

    Example:
        >>> rags(torch.tensor([[0.0], [1.0], [2.0]]), num_samples=1)
        tensor([1])
    """
    checks.check_choice(rule, "rule", RULES)
    p = checks.checked_optional_count(p, "p")
    sizes, batch_size = checks.checked_sizes(sizes, batch_size)
    inputs = checked_inputs(pos, batch, ratio, num_samples, graph, "balanced", batch_size)
    return _rags(pos.detach(), inputs, p, rule, sizes)
