"""Upsampling from each target's nearest sources."""

from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

from ..._core import checks
from ..._core.functional import is_traced
from ..._core.splines import LEVELS
from ..._core.torch_private import in_one_piece
from ...graph.clouds import match_sizes
from ...graph.limits import checked_neighbor_count
from ...graph.neighbors import checked_pair
from ..gather import weighted_sums
from ..problem import as_columns, shaped_like
from .derivatives import tie_to_positions
from .levels import SMOOTHEST, choose_levels
from .tables import VARIOGRAMS, Clouds, local_interpolation, spline_table

_DEFAULT_K = {"kriging": 8, "inverse_distance": 8, "spline": 16, "auto": 16}
_FEW_SOURCES = 64  # Up to here, a fixed shape is worth its spare columns.


def checked_clouds(
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Clouds:
    """Check the shapes of the sources and the targets, and the ``sizes`` of the targets' clouds."""
    pos_x, pos_y, batch_x, batch_y = checked_pair(
        pos_x, pos_y, batch_x, batch_y, ("pos_x", "pos_y")
    )
    batch_y, batch_size = match_sizes(pos_y, batch_y, batch_size, sizes)
    return Clouds(pos_x, pos_y, batch_x, batch_y, batch_size)


def check_upsampling(k: int | None, weights: str) -> int:
    """Check both options, and return the number of sources that they stand for."""
    checks.check_choice(weights, "weights", tuple(_DEFAULT_K))
    return _DEFAULT_K[weights] if k is None else checked_neighbor_count(k)


def _weigh_by_splines(
    clouds: Clouds,
    k: int,
    levels: list[int],
    dtype: torch.dtype,
    trim: bool,
    wanted: Tensor | None = None,
) -> list[Tensor]:
    """Return the sources, and their differentiable weights at each of ``levels``."""
    pos_x, pos_y, batch_x, batch_y, batch_size, has_sources = clouds
    sources, stack = spline_table(
        pos_x.detach(), pos_y.detach(), batch_x, batch_y, k, levels, wanted, dtype == torch.float64,
        batch_size, has_sources, trim,
    )  # fmt: skip
    pairs = zip(stack.unbind(), levels, strict=True)
    return [sources, *(tie_to_positions(w, pos_x, pos_y, sources, LEVELS[n]) for w, n in pairs)]


def _weigh(clouds: Clouds, k: int, weights: str, dtype: torch.dtype, trim: bool) -> list[Tensor]:
    """Return the sources and their weights, for all kinds that depend on the positions alone."""
    if weights == "spline":
        return _weigh_by_splines(clouds, k, [SMOOTHEST], dtype, trim)
    return local_interpolation(clouds, k, [VARIOGRAMS[weights]], dtype, trim)


def _sum_at_best_levels(
    x: Tensor, clouds: Clouds, k: int, dtype: torch.dtype, trim: bool
) -> Tensor:
    """Upsample each channel of each cloud of ``x`` [S, C] with the spline that suits it."""
    chosen, used = choose_levels(
        x.detach(), clouds.pos_x.detach(), clouds.batch_x, k, clouds.batch_size
    )
    levels = list(range(len(LEVELS)))
    wanted: Tensor | None = used
    if x.is_cpu and not is_traced():  # Only then are the levels known without a wait.
        levels = list(compress(levels, used.tolist()))
        wanted = None
    sources, *weights = _weigh_by_splines(clouds, k, levels, dtype, trim, wanted)
    shares = [x] if len(levels) == 1 else [x.where(chosen == level, 0.0) for level in levels]
    sums = [weighted_sums(share, sources, own) for share, own in zip(shares, weights, strict=True)]
    return sum(sums[1:], sums[0])


@in_one_piece
def upsampling_weights(
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    k: int | None = None,
    *,
    weights: str = "kriging",
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the sources and the weights that :func:`upsample` uses, to keep and use again.

    Args:
        pos_x: The sources, shape ``(S, D)``.
        pos_y: The targets, shape ``(N, D)``.
        batch_x: The cloud of each source, shape ``(S,)``, in any order.
        batch_y: The cloud of each target, shape ``(N,)``.
        k: The number of sources of each target. It defaults to 8, and for splines to 16.
        weights: ``"kriging"``, ``"inverse_distance"`` or ``"spline"``; see :func:`upsample`.
        batch_size: A bound on the cloud ids, which saves a synchronisation on a GPU.
        sizes: The number of targets of each cloud id. It is checked, and implies ``batch_size``.

    Returns:
        ``index`` and ``weight``, each ``(N, k)``, nearest first. Where a cloud has fewer than
        ``k`` sources, the nearest repeats with the weight 0. The weights of a row sum to 1, and
        are float64 for float64 positions and float32 otherwise. Those of ``"spline"`` are
        differentiable in both sets of positions. :func:`weighted_sum` applies them.

    Raises:
        ValueError: As :func:`upsample` does, and for ``"auto"``, which needs the values.

    Example:
        >>> upsampling_weights(torch.tensor([[0.0], [2.0]]), torch.tensor([[1.0]]), k=3)
        (tensor([[0, 1, 0]]), tensor([[0.5000, 0.5000, 0.0000]]))
    """
    clouds = checked_clouds(pos_x, pos_y, batch_x, batch_y, batch_size, sizes)
    k = check_upsampling(k, weights)
    if weights == "auto":
        raise ValueError("weights='auto' depends on the values; call upsample, or use 'spline'")
    dtype = torch.promote_types(clouds.pos_x.dtype, clouds.pos_y.dtype)
    sources, weight = _weigh(clouds, k, weights, dtype, trim=False)
    return sources[:, :k].contiguous(), weight[:, :k].contiguous()


@in_one_piece
def upsample(
    x: Tensor,
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    k: int | None = None,
    *,
    weights: str = "kriging",
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    r"""Carry ``x`` from the points ``pos_x`` to ``pos_y``: the way up in a network.

    Each target takes a weighted sum of its ``k`` nearest sources. With their distances
    :math:`r_i` to it and :math:`d_{ij}` to each other in units of the mean :math:`r_i`, ordinary
    kriging solves :math:`Cu = 1` and takes the weights :math:`u / \sum u`, where

    .. math:: C_{ij} = r_i + r_j - d_{ij} + 0.05\,\delta_{ij}.

    That suits noisy values, such as colour and a network's features. For a smooth field, such as
    a displacement or a temperature, ``weights="spline"`` is more accurate. It fits a cubic spline
    to the sources, is continuous where they change, and is differentiable in the positions.
    ``"auto"`` takes one of four such splines, from rough to smooth, for each channel of each cloud:
    the one that best predicts that channel's sources from each other.

    Kriging and splines have negative weights, so **a result can leave the range of** ``x``, most of
    all beside a sharp edge or outside the sources. Inverse distances stay within it. A target on a
    source takes its value, or the mean if several sources lie there.

    Args:
        x: Floating point, shape ``(S,)`` or ``(S, C)``.
        pos_x: The sources, shape ``(S, D)``.
        pos_y: The targets, shape ``(N, D)``.
        batch_x: The cloud of each source, shape ``(S,)``, in any order.
        batch_y: The cloud of each target, shape ``(N,)``.
        k: The number of sources of each target. It defaults to 8, and for splines to 16.
        weights: ``"kriging"``, ``"spline"``, ``"auto"``, or ``"inverse_distance"`` for
            :math:`1 / r_i^2`. With ``k=3``, the last is PyG's ``knn_interpolate``.
        batch_size: A bound on the cloud ids, which saves a synchronisation on a GPU.
        sizes: The number of targets of each cloud id. It is checked, and implies ``batch_size``.

    Returns:
        Shape ``(N,)`` or ``(N, C)``, with the dtype of ``x``. Differentiable in ``x`` to any
        order, and with ``"spline"`` and ``"auto"`` also in both sets of positions. With the other
        weights the positions count as constants, as they do in ``knn_interpolate``.

    Raises:
        TypeError: If ``x`` is not floating point.
        ValueError: If shapes disagree, a position is not finite, a cloud has targets and no
            source, or kriging or a spline would take more than 512 sources for a target.

    Example:
        >>> ends = torch.tensor([[0.0], [2.0]])
        >>> upsample(torch.tensor([0.0, 4.0]), ends, torch.tensor([[1.0], [2.0]]))
        tensor([2., 4.])
        >>> target = torch.tensor([[1.0]], requires_grad=True)
        >>> upsample(torch.tensor([0.0, 4.0]), ends, target, weights="spline").backward()
        >>> target.grad.round()
        tensor([[2.]])
    """
    clouds = checked_clouds(pos_x, pos_y, batch_x, batch_y, batch_size, sizes)
    return upsample_clouds(x, clouds, k, weights)


def upsample_clouds(x: Tensor, clouds: Clouds, k: int | None, weights: str) -> Tensor:
    """Weigh each target's nearest sources (``tables.py``), and add them up (``gather.py``)."""
    checks.check_signal(x, "x", clouds.pos_x.shape[0], clouds.pos_x.device)
    k = check_upsampling(k, weights)
    columns = as_columns(x, x.dtype)
    dtype = torch.promote_types(x.dtype, torch.float32)
    trim = k > _FEW_SOURCES
    if weights == "auto":
        return shaped_like(_sum_at_best_levels(columns, clouds, k, dtype, trim), x)
    sources, weight = _weigh(clouds, k, weights, dtype, trim)
    return shaped_like(weighted_sums(columns, sources, weight), x)
