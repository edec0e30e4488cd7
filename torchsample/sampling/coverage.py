"""Coverage sampling."""

import torch
from torch import Tensor

from .._kernels import kernels_for
from .._kernels.device.segments import inverted, offsets, owners
from .._kernels.layout import Topology
from .._kernels.registry import operation
from ..graph.build import NEIGHBOURS, connect
from ..graph.graph import Graph
from .budgets import Count, Ratio, some_indices
from .inputs import checked_job, open_job, without_crowds

_LOWEST_RATE = 0.08  # A lower one is reached in steps.
_STEP = 4
_FEWEST_HOPS, _MOST_HOPS = 2, 3  # More cost their cube, and gain nothing.


def _one_step(
    topology: Topology, weight: Tensor, pos: Tensor, sizes: Tensor, counts: Tensor, salt: int
) -> Tensor:
    kernels, (topology, weight) = kernels_for(pos), without_crowds(topology, weight, pos)
    hops = (sizes / (2 * counts + 2).double()).ceil().long().clamp(_FEWEST_HOPS, _MOST_HOPS)
    picked = kernels.cover(topology, weight, offsets(sizes), counts, hops, salt)
    points = kernels.slot_points(topology, pos)
    picked = kernels.recentre(topology, points, picked, int(counts.sum()))
    return kernels.chosen_points(topology.order, picked)


def covering_points(
    topology: Topology, weight: Tensor, pos: Tensor, sizes: Tensor, counts: Tensor, salt: int = 0
) -> Tensor:
    """``counts`` points of each cloud, ascending. ``sizes`` and ``counts`` are on the host."""
    kept = torch.where(counts < _LOWEST_RATE * sizes.double(), sizes // _STEP, counts)
    index = _one_step(topology, weight, pos, sizes, kept, salt)
    if (kept == counts).all():
        return index
    kernels, filled = kernels_for(pos), kept > 0
    cloud = (
        owners(topology.ptr, len(pos))[inverted(topology.order)[index]] if len(kept) > 1 else None
    )
    curve = kernels.arrange(pos[index], cloud)
    coarse, kind, mean = connect(curve, NEIGHBOURS["adaptive"])
    weight = kernels.weigh(curve, coarse, kind, mean, True, None, None, weight.dtype)
    return index[covering_points(coarse, weight, pos[index], kept[filled], counts[filled], salt)]


@operation(some_indices)
def _coverage_sample(pos: Tensor, job: list[Tensor], salt: Tensor | None) -> Tensor:
    topology, weight, (sizes, counts, _) = open_job(pos, job)
    if len(pos) == 0:
        return topology.order.clone()
    return covering_points(topology, weight, pos, sizes, counts, 0 if salt is None else int(salt))


def draw_seed(generator: torch.Generator | None) -> Tensor | None:
    """One number below 2**31 from ``generator``, if there is one."""
    if generator is None:
        return None
    if generator is torch.default_generator:  # The compiler follows only this form.
        return torch.randint(2**31, (), device="cpu")
    if not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, got {type(generator).__name__}")
    return torch.randint(2**31, (), generator=generator, device=generator.device)


def coverage_sample(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    generator: torch.Generator | None = None,
    batch_size: int | None = None,
) -> Tensor:
    r"""The recommended sampler: keep picking the point that the samples cover least.

    The coverage is :math:`\sum_{y \in S} q_y`, with :math:`q_y` the columns of
    :func:`interpolators`. Each sample then moves to the centre of the points that it
    serves. A rate below 8% is reached in steps of 25%, so the cost stays bounded.

    The other arguments and the result are those of :func:`rags`.

    Args:
        graph: A graph of these points. Without it, the adaptive one is built.
        generator: Varies the set from call to call, for training.

    Example:
        >>> coverage_sample(torch.tensor([[0.0], [1.0], [2.0]]), num_samples=1)
        tensor([1])
    """
    job = checked_job(pos, batch, ratio, num_samples, graph, "adaptive", batch_size)
    return _coverage_sample(pos.detach(), job, draw_seed(generator))
