"""The paper's rivals that work on its graph."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.layout import Array
from .._core.ops import operation
from ..graph import Graph
from ..sampling.budgets import Count, Ratio, some_indices
from ..sampling.inputs import SamplerInputs, checked_inputs, draw_seed
from .draws import generator_for, lowest
from .parts import adjacency, in_each_part

_FEATURE_SHARE = 0.8  # GFPR spreads the rest of the probability evenly.


def local_variation(matrix: Any, points: Array) -> Array:
    """The norm of the sum of W_ij (p_i - p_j), for each point."""
    edges = matrix.tocoo()
    terms = ((axis[edges.row] - axis[edges.col]) * edges.data for axis in points.T)
    return np.sqrt(sum(np.bincount(edges.row, term, len(points)) ** 2 for term in terms))


@operation("gfpr", fake=some_indices)
def _gfpr(pos: Tensor, job: list[Tensor], seed: Tensor | None) -> Tensor:
    csr, weight, budgets, _ = SamplerInputs.unpack(pos, job)
    variation = local_variation(adjacency(csr, weight), pos.cpu().double().numpy())
    clouds = np.split(csr.perm.cpu().numpy(), csr.ptr[1:-1].cpu().numpy())
    chosen = np.zeros(len(pos), bool)
    for rows, count in zip(map(np.sort, clouds), budgets.counts.tolist(), strict=True):
        if count:
            share = variation[rows] / (variation[rows].sum() or 1.0)
            chance = _FEATURE_SHARE * share + (1 - _FEATURE_SHARE) / len(rows)
            chosen[
                rows[lowest(generator_for(seed).exponential(size=len(rows)) / chance, count)]
            ] = True
    return torch.from_numpy(np.flatnonzero(chosen)).to(pos.device)


@operation("avm", fake=some_indices)
def _avm(pos: Tensor, job: list[Tensor], block_size: float | None, seed: Tensor | None) -> Tensor:
    from .volume_maximisation import largest_volume

    def pick(matrix: Any, count: int, place: int) -> Array:
        return largest_volume(matrix, count, generator_for(seed, place))

    return in_each_part(pos, job, block_size, pick)


@operation("bs_gda", fake=some_indices)
def _bs_gda(
    pos: Tensor, job: list[Tensor], block_size: float | None, seed: Tensor | None
) -> Tensor:
    from .disc_alignment import aligned_discs

    def pick(matrix: Any, count: int, place: int) -> Array:
        return aligned_discs(
            matrix, count, generator_for(seed, place).permutation(matrix.shape[0])
        )[0]

    return in_each_part(pos, job, block_size, pick)


def gfpr(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draw points by the high-pass response of their positions (Chen et al., 2017).

    Args:
        pos: Positions ``(N, D)``. ``batch``, the amounts and ``graph`` are as for ``rags``.
        generator: Varies the set.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: As :func:`torchsample.rags` does.

    Example:
        >>> len(baselines.gfpr(torch.cartesian_prod(*[torch.arange(4.0)] * 3), ratio=0.25))
        16
    """
    inputs = checked_inputs(pos, batch, ratio, num_samples, graph, "paper", None)
    return _gfpr(pos.detach(), inputs, draw_seed(generator))


def avm(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    block_size: float | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Approximate volume maximisation (Jayawant and Ortega, 2022), in the blocks of RABS.

    Args:
        pos: Positions ``(N, D)``. ``batch``, the amounts and ``graph`` are as for ``rags``.
        block_size: As for :func:`torchsample.rabs`.
        generator: Varies the set.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: As :func:`torchsample.rags` does.

    Example:
        >>> len(baselines.avm(torch.cartesian_prod(*[torch.arange(4.0)] * 3), ratio=0.25))
        16
    """
    inputs = checked_inputs(pos, batch, ratio, num_samples, graph, "paper", None)
    block_size = checks.checked_optional_number(block_size, "block_size")
    return _avm(pos.detach(), inputs, block_size, draw_seed(generator))


def bs_gda(
    pos: Tensor,
    batch: Tensor | None = None,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    graph: Graph | None = None,
    block_size: float | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Gershgorin disc alignment (Bai et al., 2020), in the blocks of RABS.

    Args:
        pos: Positions ``(N, D)``. ``batch``, the amounts and ``graph`` are as for ``rags``.
        block_size: As for :func:`torchsample.rabs`.
        generator: Varies the set.

    Returns:
        Distinct, ascending int64 indices into ``pos``.

    Raises:
        ValueError: As :func:`torchsample.rags` does.

    Example:
        >>> len(baselines.bs_gda(torch.cartesian_prod(*[torch.arange(4.0)] * 3), ratio=0.25))
        16
    """
    inputs = checked_inputs(pos, batch, ratio, num_samples, graph, "paper", None)
    block_size = checks.checked_optional_number(block_size, "block_size")
    return _bs_gda(pos.detach(), inputs, block_size, draw_seed(generator))
