"""Coverage sampling."""

import torch
from torch import Tensor

from .._core.layout import CSR, Quota
from .._core.ops import operation
from .._core.segment import counts2ptr, invert_perm, ptr2index
from .._kernels import kernels_for
from ..graph.build import NEIGHBORS, connect
from ..graph.graph import Graph
from .budgets import Count, Ratio, some_indices
from .inputs import SamplerInputs, cap_duplicate_edges, checked_inputs

_LOWEST_RATE = 0.08  # A lower one is reached in steps.
_STEP = 4
_FEWEST_HOPS, _MOST_HOPS = 2, 3  # More cost their cube, and gain nothing.


def _one_step(
    csr: CSR, weight: Tensor, pos: Tensor, sizes: Tensor, counts: Tensor, seed: int
) -> Tensor:
    kernels, (csr, weight) = kernels_for(pos), cap_duplicate_edges(csr, weight, pos)
    hops = (sizes / (2 * counts + 2).double()).ceil().long().clamp(_FEWEST_HOPS, _MOST_HOPS)
    picked = kernels.coverage(csr, weight, Quota(counts2ptr(sizes), counts, hops), seed)
    points = kernels.sorted_points(csr, pos)
    picked = kernels.lloyd_step(csr, points, picked)
    return kernels.mask_to_index(csr.perm, picked)


def covering_points(
    csr: CSR, weight: Tensor, pos: Tensor, sizes: Tensor, counts: Tensor, seed: int = 0
) -> Tensor:
    """``counts`` points of each cloud, ascending. ``sizes`` and ``counts`` are on the host."""
    kept = torch.where(counts < _LOWEST_RATE * sizes.double(), sizes // _STEP, counts)
    index = _one_step(csr, weight, pos, sizes, kept, seed)
    if (kept == counts).all():
        return index
    kernels, filled = kernels_for(pos), kept > 0
    cloud = ptr2index(csr.ptr, len(pos))[invert_perm(csr.perm)[index]] if len(kept) > 1 else None
    ordered = kernels.morton_sort(pos[index], cloud)
    coarse, kind, mean = connect(ordered, NEIGHBORS["adaptive"])
    weight = kernels.edge_weights(ordered, coarse, kind, mean, True, None, None, weight.dtype)
    return index[covering_points(coarse, weight, pos[index], kept[filled], counts[filled], seed)]


@operation("coverage_sample", fake=some_indices)
def _coverage_sample(pos: Tensor, job: list[Tensor], salt: Tensor | None) -> Tensor:
    csr, weight, (sizes, counts, _) = SamplerInputs.unpack(pos, job)
    if len(pos) == 0:
        return csr.perm.clone()
    return covering_points(csr, weight, pos, sizes, counts, 0 if salt is None else int(salt))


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
    inputs = checked_inputs(pos, batch, ratio, num_samples, graph, "adaptive", batch_size)
    return _coverage_sample(pos.detach(), inputs, draw_seed(generator))
