"""Reconstruction-aware block sampling."""

from collections.abc import Sequence

from torch import Tensor

from .._core import checks
from .._core.layout import Quota
from .._core.segment import counts2ptr
from .._core.torch_private import in_one_piece
from .._kernels import kernels_for
from ..graph.filters import RULES
from ..graph.graph import Graph
from .blocks import split_into_blocks
from .budgets import Count, Ratio, share_out
from .checkpointing import sampler_operation
from .inputs import SamplerInputs, cap_duplicate_edges, checked_inputs
from .rags import hops_of_clouds


@sampler_operation("rabs")
def _rabs(
    pos: Tensor,
    job: list[Tensor],
    p: int | None,
    block_size: float | None,
    self_loops: bool,
    rule: str = "uniform",
    sizes: list[int] | None = None,
) -> Tensor:
    csr, weight, budgets, _ = SamplerInputs.unpack(pos, job, sizes)
    if len(pos) == 0:
        return csr.perm.clone()
    members, bounds = split_into_blocks(csr, pos, block_size)
    bounds = bounds.cpu()
    counts, cloud = share_out(bounds, counts2ptr(budgets.sizes), budgets.counts)
    hops = hops_of_clouds(budgets, p, rule)
    quota = Quota(bounds, counts, hops[cloud])
    kernels = kernels_for(pos)
    csr, weight = cap_duplicate_edges(csr, weight, pos)
    # The picks are made in _kernels/cpu/rags/greedy.py, or in greedy.py of the other back ends.
    picked = kernels.greedy(csr, weight, quota, members, self_loops)
    return kernels.mask_to_index(csr.perm, picked)


@in_one_piece
def rabs(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    p: int | None = None,
    block_size: float | None = None,
    self_loops: bool = True,
    rule: str = "uniform",
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """Pick samples by reconstruction-aware block sampling: :func:`rags` in each octree cell.

    Each cell ``floor(pos / block_size)`` gets its share of the cloud's samples, and the
    total is exact. ``torchsample.reference.rabs`` is the same on dense matrices.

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
        block_size: The side of a cell. Unless given, 64 times the median non-zero
            distance to the nearest neighbour.
        self_loops: Let a degree count the edges to other cells, which keeps samples
            from crowding the borders.
        rule: The rule of :func:`hops`: ``"uniform"`` or ``"random"``.
        batch_size: A bound on the ids in ``batch``, which saves a wait for the device.
        sizes: The number of points of each cloud id, on the host. It is checked against
            ``batch``, and implies ``batch_size``. This sampler still waits for the device.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: If ``block_size`` is not positive, or as :func:`rags` does.

    Example:
        >>> rabs(torch.tensor([[0.0], [1.0], [2.0]]), num_samples=1)
        tensor([1])
    """
    checks.check_choice(rule, "rule", RULES)
    p = checks.checked_optional_count(p, "p")
    block_size = checks.checked_optional_number(block_size, "block_size")
    sizes, batch_size = checks.checked_sizes(sizes, batch_size)
    inputs = checked_inputs(pos, batch, ratio, num_samples, graph, "balanced", batch_size)
    return _rabs(pos.detach(), inputs, p, block_size, bool(self_loops), rule, sizes)
