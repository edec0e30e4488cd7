"""The samplers on padded batches."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .. import sampling
from .._core import checks
from .._core.constants import DEFAULT_RATIO
from .._core.formulas import sample_count
from .._core.segment import arange_like
from .._core.torch_private import assert_size
from .padding import Lengths, flat_points


def _sample(
    sampler: Callable[..., Tensor],
    pos: Tensor,
    ratio: float | None,
    num_samples: int | None,
    lengths: Lengths,
    options: dict[str, Any],
    *signals: Tensor,
) -> Tensor:
    points, padding = flat_points(pos, lengths)
    if options.get("spacing") is not None:
        raise ValueError("spacing gives counts that differ, so it needs the flat torchsample.fps")
    if num_samples is None:
        ratio = DEFAULT_RATIO if ratio is None else ratio
        checks.check_ratio(ratio)
        count = sample_count(ratio, padding.size)
    else:
        checks.check_count(num_samples, "num_samples")
        count = min(num_samples, padding.size)
    options = {"batch_size": padding.batch_size, **options}
    if lengths is None and sampler in (sampling.coverage_sample, sampling.fps):
        options = {"sizes": [padding.size] * padding.clouds, **options}
    if options.get("importance") is not None and options["importance"].ndim != 1:
        options["importance"] = padding.flat(options["importance"], "importance")
    flat = [padding.flat(x, "x") for x in signals]
    batch = padding.batch
    index = sampler(*flat, points, batch, ratio, num_samples=num_samples, **options)
    if padding.lengths is None:
        assert_size(index.shape[0] == padding.clouds * count)
        return index.view(padding.clouds, count) - padding.starts
    counts = (
        padding.lengths.clamp(max=count)
        if ratio is None
        else sample_count(float(ratio), padding.lengths.double()).long()
    )
    place = arange_like(count, index)
    first = (counts.cumsum(0) - counts)[:, None]
    return index[first + place * (place < counts[:, None])] - padding.starts


def coverage_sample(
    pos: Tensor,
    ratio: float | None = None,
    *,
    num_samples: int | None = None,
    lengths: Lengths = None,
    **options: Any,
) -> Tensor:
    """:func:`torchsample.coverage_sample` on a padded batch.

    Args:
        pos: Positions, shape ``(B, N, D)``.
        ratio: The share of each cloud to keep. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``.
        lengths: The real points of each cloud.

    Returns:
        Indices ``(B, S)``, with ``S`` the count for ``N`` points. ``importance`` is ``(B, N)``.

    Raises:
        ValueError: If a shape, a length or an option is wrong.

    Example:
        >>> dense.coverage_sample(torch.tensor([[[0.0], [1.0], [2.0]]] * 2), num_samples=1)
        tensor([[1],
                [1]])
    """
    return _sample(sampling.coverage_sample, pos, ratio, num_samples, lengths, options)


def fps(
    pos: Tensor,
    ratio: float | None = None,
    *,
    num_samples: int | None = None,
    lengths: Lengths = None,
    **options: Any,
) -> Tensor:
    """:func:`torchsample.fps` on a padded batch.

    Args:
        pos: Positions, shape ``(B, N, D)``.
        ratio: The share of each cloud to keep. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``.
        lengths: The real points of each cloud.

    Returns:
        Indices ``(B, S)``, with ``S`` the count for ``N`` points. They are in the order of picking.

    Raises:
        ValueError: If a shape, a length or an option is wrong.

    Example:
        >>> dense.fps(torch.tensor([[[0.0], [1.0], [2.0]]] * 2), num_samples=2)
        tensor([[0, 2],
                [0, 2]])
    """
    return _sample(sampling.fps, pos, ratio, num_samples, lengths, options)


def rags(
    pos: Tensor,
    ratio: float | None = None,
    *,
    num_samples: int | None = None,
    lengths: Lengths = None,
    **options: Any,
) -> Tensor:
    """:func:`torchsample.rags` on a padded batch.

    Args:
        pos: Positions, shape ``(B, N, D)``.
        ratio: The share of each cloud to keep. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``.
        lengths: The real points of each cloud.

    Returns:
        Indices ``(B, S)``, with ``S`` the count for ``N`` points.

    Raises:
        ValueError: If a shape, a length or an option is wrong.

    Example:
        >>> dense.rags(torch.tensor([[[0.0], [1.0], [2.0]]] * 2), num_samples=1)
        tensor([[1],
                [1]])
    """
    return _sample(sampling.rags, pos, ratio, num_samples, lengths, options)


def rabs(
    pos: Tensor,
    ratio: float | None = None,
    *,
    num_samples: int | None = None,
    lengths: Lengths = None,
    **options: Any,
) -> Tensor:
    """:func:`torchsample.rabs` on a padded batch.

    Args:
        pos: Positions, shape ``(B, N, D)``.
        ratio: The share of each cloud to keep. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``.
        lengths: The real points of each cloud.

    Returns:
        Indices ``(B, S)``, with ``S`` the count for ``N`` points.

    Raises:
        ValueError: If a shape, a length or an option is wrong.

    Example:
        >>> dense.rabs(torch.tensor([[[0.0], [1.0], [2.0]]] * 2), num_samples=1)
        tensor([[1],
                [1]])
    """
    return _sample(sampling.rabs, pos, ratio, num_samples, lengths, options)


def adaptive_sample(
    x: Tensor,
    pos: Tensor,
    ratio: float | None = None,
    *,
    num_samples: int | None = None,
    lengths: Lengths = None,
    **options: Any,
) -> Tensor:
    """:func:`torchsample.adaptive_sample` on a padded batch.

    Args:
        x: The attributes, shape ``(B, N)`` or ``(B, N, C)``.
        pos: Positions, shape ``(B, N, D)``.
        ratio: The share of each cloud to keep. Without it or ``num_samples``, 0.25.
        num_samples: A count in place of ``ratio``.
        lengths: The real points of each cloud.

    Returns:
        Indices ``(B, S)``, with ``S`` the count for ``N`` points.

    Raises:
        ValueError: If a shape, a length or an option is wrong.

    Example:
        >>> pos = torch.tensor([[[0.0], [1.0], [2.0]]] * 2)
        >>> dense.adaptive_sample(torch.rand(2, 3), pos, num_samples=1)
        tensor([[1],
                [1]])
    """
    return _sample(sampling.adaptive_sample, pos, ratio, num_samples, lengths, options, x)
