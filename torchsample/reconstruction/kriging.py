"""Upsampling from each target's nearest sources."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import checks
from .._core.layout import Variogram
from .._core.ops import indices_like, operation, unknown_size
from .._kernels import kernels_for
from ..graph.backends import match_clouds
from ..graph.limits import cap_by_largest_cloud, check_fits, checked_neighbor_count
from ..graph.neighbors import checked_pair
from ..graph.sorting import sort_for_way_up, sorted_checked
from .gather import weighted_sums
from .problem import as_columns, shaped_like

VARIOGRAMS = {"kriging": Variogram(1.0, 0.05), "inverse_distance": Variogram(0.0, 0.0)}
_FEW_SOURCES = 64  # Up to here, a fixed shape is worth its spare columns.
NO_SOURCE = "pos_x must have at least one point in each cloud of pos_y"


def _fake_interpolation(
    pos_x: Tensor, pos_y: Tensor, batch_x: Any, batch_y: Any, k: int, powers: list[float],
    nuggets: list[float], exact: bool, double: bool, batch_size: Any = None,
    has_sources: bool = False, trim: bool = False,
) -> list[Tensor]:  # fmt: skip
    shape = pos_y.shape[0], unknown_size() if trim else k
    dtype = torch.float64 if double else torch.float32
    return [indices_like(pos_y, *shape), *(pos_y.new_empty(shape, dtype=dtype) for _ in powers)]


def _check_memory(pos_y: Tensor, columns: int, sources: int, powers: list[float]) -> None:
    tables = len(pos_y) * columns * (12 + 4 * len(powers))
    systems = 64 * sources**2 if any(powers) else 0  # Kriging solves 16 at once, in float32.
    check_fits(tables + systems, pos_y, "lower k")


@operation("local_interpolation", fake=_fake_interpolation)
def _local_interpolation(
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    k: int,
    powers: list[float],
    nuggets: list[float],
    exact: bool,
    double: bool,
    batch_size: int | None,
    has_sources: bool = False,
    trim: bool = False,
) -> list[Tensor]:
    kernels = kernels_for(pos_x)
    dtype = torch.float64 if double else torch.float32
    x = sorted_checked(pos_x, batch_x, batch_size, ("pos_x", "batch_x"))
    y = sort_for_way_up(pos_y, batch_y, batch_size, ("pos_y", "batch_y"))
    if len(pos_y) == 0:
        return _fake_interpolation(
            pos_x, pos_y, None, None, k, powers, nuggets, exact, double, None
        )
    checks.require(len(pos_x) > 0, NO_SOURCE)
    cloud_map = match_clouds(x, batch_x, y, batch_y, batch_size)
    sources = cap_by_largest_cloud(k, x)
    columns = sources if trim else k
    _check_memory(pos_y, columns, sources, powers)
    neighbors = kernels.knn(x, y, cloud_map, sources)
    if batch_y is not None and not has_sources:
        checks.require(checks.host_view(neighbors)[:, 0].min() >= 0, NO_SOURCE)
    weights = []
    for power, nugget in zip(powers, nuggets, strict=True):
        variogram = Variogram(power, nugget, exact)
        index, weight = kernels.interpolation_weights(x, y, neighbors, variogram, dtype)
        weights.append(weight)
    if missing := columns - index.shape[1]:
        index = torch.cat([index, index[:, :1].expand(-1, missing)], 1)
        weights = [pad(weight, (0, missing)) for weight in weights]
    return [index, *weights]


def local_interpolation(
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    k: int,
    variograms: Sequence[Variogram],
    dtype: torch.dtype,
    batch_size: int | None = None,
    has_sources: bool = False,
    trim: bool = False,
) -> list[Tensor]:
    """Search once, and return the sources and then their weights under each of ``variograms``.

    A caller who knows that each cloud ``has_sources`` saves the check, which waits for the device.
    With ``trim``, there are no more columns than the largest cloud has sources.
    """
    powers = [v.power for v in variograms]
    nuggets = [v.nugget for v in variograms]
    exact = variograms[0].exact
    double = dtype == torch.float64
    return _local_interpolation(
        pos_x.detach(), pos_y.detach(), batch_x, batch_y, k, powers, nuggets, exact, double,
        batch_size, has_sources, trim,
    )  # fmt: skip


def check_upsampling(k: int, weights: str) -> None:
    checks.check_count(k, "k")
    checks.check_choice(weights, "weights", tuple(VARIOGRAMS))


def upsampling_weights(
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    k: int = 8,
    *,
    weights: str = "kriging",
    batch_size: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the sources and the weights that :func:`upsample` uses, to keep and use again.

    Args:
        pos_x: The sources, shape ``(S, D)``.
        pos_y: The targets, shape ``(N, D)``.
        batch_x: The cloud of each source, shape ``(S,)``, in any order.
        batch_y: The cloud of each target, shape ``(N,)``.
        k: The number of sources of each target.
        weights: ``"kriging"`` or ``"inverse_distance"``; see :func:`upsample`.
        batch_size: A bound on the cloud ids, which saves a synchronisation on a GPU.

    Returns:
        ``index`` and ``weight``, each ``(N, k)``, nearest first. Where a cloud has fewer than
        ``k`` sources, the nearest repeats with the weight 0. The weights of a row sum to 1, and
        are float64 for float64 positions and float32 otherwise.

    Raises:
        ValueError: As :func:`upsample` does.

    Example:
        >>> upsampling_weights(torch.tensor([[0.0], [2.0]]), torch.tensor([[1.0]]), k=3)
        (tensor([[0, 1, 0]]), tensor([[0.5000, 0.5000, 0.0000]]))
    """
    pos_x, pos_y, batch_x, batch_y = checked_pair(
        pos_x, pos_y, batch_x, batch_y, ("pos_x", "pos_y")
    )
    check_upsampling(k, weights)
    batch_size = checks.checked_optional_count(batch_size, "batch_size")
    dtype = torch.promote_types(pos_x.dtype, pos_y.dtype)
    index, weight = local_interpolation(
        pos_x, pos_y, batch_x, batch_y, int(k), [VARIOGRAMS[weights]], dtype, batch_size
    )
    return index, weight


def upsample(
    x: Tensor,
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    k: int = 8,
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

    A weight can be negative, so a result can leave the range of ``x`` a little. A target on a
    source takes its value, or the mean if several sources lie there. Within a hundredth of the
    mean :math:`r_i` the weights fade to that source, so the result does not jump.

    Args:
        x: Floating point, shape ``(S,)`` or ``(S, C)``.
        pos_x: The sources, shape ``(S, D)``.
        pos_y: The targets, shape ``(N, D)``.
        batch_x: The cloud of each source, shape ``(S,)``, in any order.
        batch_y: The cloud of each target, shape ``(N,)``.
        k: The number of sources of each target.
        weights: ``"kriging"``, or ``"inverse_distance"`` for :math:`1 / r_i^2`. With ``k=3``,
            that is PyG's ``knn_interpolate``.
        batch_size: A bound on the cloud ids, which saves a synchronisation on a GPU.
        sizes: The number of targets in each cloud. Its length serves as ``batch_size``.

    Returns:
        Shape ``(N,)`` or ``(N, C)``, with the dtype of ``x``. Differentiable in ``x`` to any
        order. The positions count as constants.

    Raises:
        TypeError: If ``x`` is not floating point.
        ValueError: If shapes disagree, a position is not finite, or a cloud has targets and no
            source.

    Example:
        >>> ends = torch.tensor([[0.0], [2.0]])
        >>> upsample(torch.tensor([0.0, 4.0]), ends, torch.tensor([[1.0], [2.0]]))
        tensor([2., 4.])
    """
    return upsample_clouds(
        x, pos_x, pos_y, batch_x, batch_y, k, False, weights=weights, batch_size=batch_size,
        sizes=sizes,
    )  # fmt: skip


def upsample_clouds(
    x: Tensor,
    pos_x: Tensor,
    pos_y: Tensor,
    batch_x: Tensor | None,
    batch_y: Tensor | None,
    k: int,
    has_sources: bool,
    /,
    *,
    weights: str = "kriging",
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Tensor:
    """Run :func:`upsample`, for a caller who may know that each cloud ``has_sources``."""
    pos_x, pos_y, batch_x, batch_y = checked_pair(
        pos_x, pos_y, batch_x, batch_y, ("pos_x", "pos_y")
    )
    checks.check_signal(x, "x", pos_x.shape[0], pos_x.device)
    check_upsampling(k, weights)
    _, batch_size = checks.checked_sizes(sizes, batch_size)
    dtype = torch.promote_types(x.dtype, torch.float32)
    variograms = [VARIOGRAMS[weights]]
    k = checked_neighbor_count(k)
    trim = k > _FEW_SOURCES
    index, weight = local_interpolation(
        pos_x, pos_y, batch_x, batch_y, k, variograms, dtype, batch_size, has_sources, trim
    )
    return shaped_like(weighted_sums(as_columns(x, x.dtype), index, weight), x)
