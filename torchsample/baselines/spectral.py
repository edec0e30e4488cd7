"""The paper's rivals that work on its graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.layout import Array
from .._core.torch_private import in_one_piece
from .._core.views import view_as_array
from ..graph import Graph
from ..sampling.budgets import Count, Ratio
from ..sampling.checkpointing import sampler_operation
from ..sampling.inputs import SamplerInputs, checked_inputs, draw_seed
from .draws import arg_lowest, make_generator
from .parts import adjacency, pick_in_each_part

_FEATURE_SHARE = 0.8  # GFPR spreads the rest of the probability evenly.


def local_variation(matrix: Any, points: Array) -> Array:
    """Return the norm of the sum of W_ij (p_i - p_j), for each point."""
    edges = matrix.tocoo()
    squares = np.zeros(len(points))
    for axis in points.T:
        differences = (axis[edges.row] - axis[edges.col]) * edges.data
        squares += np.bincount(edges.row, differences, len(points)) ** 2
    return np.sqrt(squares)


@sampler_operation("gfpr")
def _gfpr(pos: Tensor, job: list[Tensor], seed: Tensor | None) -> Tensor:
    csr, weight, budgets, _ = SamplerInputs.unpack(pos, job)
    variation = local_variation(adjacency(csr, weight), view_as_array(pos.cpu().double()))
    clouds = np.split(csr.perm.cpu().numpy(), csr.ptr[1:-1].cpu().numpy())
    chosen = np.zeros(len(pos), bool)
    for rows, count in zip(map(np.sort, clouds), budgets.counts.tolist(), strict=True):
        if count == 0:
            continue
        share = variation[rows] / (variation[rows].sum() or 1.0)
        chance = _FEATURE_SHARE * share + (1 - _FEATURE_SHARE) / len(rows)
        # The earliest of these arrivals are a weighted draw without replacement.
        arrivals = make_generator(seed).exponential(size=len(rows)) / chance
        chosen[rows[arg_lowest(arrivals, count)]] = True
    return torch.from_numpy(np.flatnonzero(chosen)).to(pos.device)


@sampler_operation("avm")
def _avm(pos: Tensor, job: list[Tensor], block_size: float | None, seed: Tensor | None) -> Tensor:
    from .volume_maximisation import largest_volume

    def pick(matrix: Any, count: int, place: int, poll: Callable[[], None]) -> Array:
        return largest_volume(matrix, count, make_generator(seed, place), poll)

    return pick_in_each_part(pos, job, block_size, pick)


@sampler_operation("bs_gda")
def _bs_gda(
    pos: Tensor, job: list[Tensor], block_size: float | None, seed: Tensor | None
) -> Tensor:
    from .disc_alignment import align_discs

    def pick(matrix: Any, count: int, place: int, poll: Callable[[], None]) -> Array:
        ranks = make_generator(seed, place).permutation(matrix.shape[0])
        picks, _ = align_discs(matrix, count, ranks, poll)
        return picks

    return pick_in_each_part(pos, job, block_size, pick)


@in_one_piece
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
        pos: Positions, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        ratio: In (0, 1]: a number, or one for each cloud id. A cloud of ``n`` points
            gives ``max(1, floor(ratio * n))``. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``; a smaller cloud gives all it has.
        graph: A graph of these points. Without it, the paper's is built.
        generator: Varies the set from call to call. Without it, the set is fixed.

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


@in_one_piece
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
    """Pick by approximate volume maximisation (Jayawant and Ortega, 2022), block by block.

    Args:
        pos: Positions, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        ratio: In (0, 1]: a number, or one for each cloud id. A cloud of ``n`` points
            gives ``max(1, floor(ratio * n))``. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``; a smaller cloud gives all it has.
        graph: A graph of these points. Without it, the paper's is built.
        block_size: The side of a block, as for :func:`torchsample.rabs`.
        generator: Varies the set from call to call. Without it, the set is fixed.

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


@in_one_piece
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
    """Pick by Gershgorin disc alignment (Bai et al., 2020), block by block.

    Args:
        pos: Positions, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        ratio: In (0, 1]: a number, or one for each cloud id. A cloud of ``n`` points
            gives ``max(1, floor(ratio * n))``. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``; a smaller cloud gives all it has.
        graph: A graph of these points. Without it, the paper's is built.
        block_size: The side of a block, as for :func:`torchsample.rabs`.
        generator: Varies the set from call to call. Without it, the set is fixed.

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
