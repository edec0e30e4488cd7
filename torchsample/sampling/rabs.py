"""Reconstruction-aware block sampling."""

from torch import Tensor

from .._kernels import checks, kernels_for
from .._kernels.registry import operation
from ..graph.graph import Graph
from .blocks import split_into_blocks
from .budgets import Count, Ratio, share_out, some_indices
from .inputs import checked_job, open_job, without_crowds
from .rags import hops_of_clouds


@operation(some_indices)
def _rabs(
    pos: Tensor, job: list[Tensor], p: int | None, block_size: float | None, self_loops: bool
) -> Tensor:
    topology, weight, budgets = open_job(pos, job)
    if len(pos) == 0:
        return topology.order.clone()
    members, bounds = split_into_blocks(topology, pos, block_size)
    counts, cloud = share_out(bounds, topology.ptr, budgets.counts.to(pos.device))
    hops = hops_of_clouds(budgets, p).to(pos.device)[cloud]
    kernels, (topology, weight) = kernels_for(pos), without_crowds(topology, weight, pos)
    picked = kernels.greedy(topology, weight, bounds, counts, hops, members, self_loops)
    return kernels.chosen_points(topology.order, picked)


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
    batch_size: int | None = None,
) -> Tensor:
    """Reconstruction-aware block sampling: :func:`rags` in each octree cell.

    Each cell ``floor(pos / block_size)`` gets its share of the cloud's samples, and the
    total is exact. The other arguments and the result are those of :func:`rags`.

    Args:
        block_size: The side of a cell. Unless given, 64 times the median non-zero
            distance to the nearest neighbour.
        self_loops: Let a degree count the edges to other cells, which keeps samples
            from crowding the borders.
    """
    p = checks.checked_optional_count(p, "p")
    block_size = checks.checked_optional_number(block_size, "block_size")
    job = checked_job(pos, batch, ratio, num_samples, graph, "paper", batch_size)
    return _rabs(pos.detach(), job, p, block_size, bool(self_loops))
