"""The samplers on padded batches."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import sampling
from .._core.constants import DEFAULT_RATIO
from .._core.formulas import sample_count
from .._core.segment import arange_like
from .._core.torch_private import assert_size, in_one_piece
from ..graph.graph import batch_of
from ..sampling.budgets import Count, Ratio, budgets_for, checked_budget
from .padding import Lengths, Padding, flatten_points


def _row_width(ratio: Ratio, num_samples: Count, size: int) -> int:
    """Return the most samples that a cloud of ``size`` points can get."""
    if ratio is None and num_samples is None:
        ratio = DEFAULT_RATIO
    # Plain numbers give a width that the compiler knows.
    if isinstance(num_samples, (int, torch.SymInt)):
        return min(num_samples, size)
    if isinstance(ratio, (int, float)):
        return sample_count(ratio, size)
    budget = checked_budget(ratio, num_samples).cpu()
    if budget.numel() == 0:
        return 0
    rows = torch.arange(size, device="cpu")
    ptr = torch.tensor([0, size], device="cpu")
    return int(budgets_for(budget.max(), rows, ptr, None).counts[0])


def _is_per_cloud(amount: Ratio | Count) -> bool:
    return isinstance(amount, (list, tuple)) or getattr(amount, "ndim", 0) > 0


def _check_one_per_cloud(amount: Any, name: str, clouds: int) -> None:
    if _is_per_cloud(amount) and len(amount) != clouds:
        raise ValueError(
            f"{name} must have one entry for each of the {clouds} clouds, got {len(amount)}"
        )


def _fill_rows(index: Tensor, batch: Tensor, padding: Padding, width: int) -> Tensor:
    """Lay out indices that go cloud by cloud as (B, width). A short row repeats its first."""
    ptr = torch.searchsorted(batch[index], arange_like(padding.clouds + 1, index))
    first = ptr[:-1, None]
    place = first + arange_like(width, index)
    return index[place.where(place < ptr[1:, None], first)]


def _sample(
    sampler: Callable[..., Tensor],
    pos: Tensor,
    ratio: Ratio,
    num_samples: Count,
    lengths: Lengths,
    options: dict[str, Any],
    *signals: Tensor,
) -> Tensor:
    """Run a flat sampler on a padded batch. ``signals`` are its arguments before ``pos``."""
    points, padding = flatten_points(pos, lengths)
    if options.get("spacing") is not None:
        raise ValueError("spacing gives counts that differ, so it needs the flat torchsample.fps")
    _check_one_per_cloud(ratio, "ratio", padding.clouds)
    _check_one_per_cloud(num_samples, "num_samples", padding.clouds)
    graph = options.get("graph")
    starts = padding.make_starts(graph)
    options = {"batch_size": padding.batch_size, **options}
    if lengths is None and sampler in (sampling.coverage_sample, sampling.fps):
        options = {"sizes": [padding.size] * padding.clouds, **options}
    importance = options.get("importance")
    if isinstance(importance, Tensor) and importance.ndim != 1:
        options["importance"] = padding.flatten(importance, "importance")
    flat_signals = [padding.flatten(x, "x") for x in signals]
    # With the graph's own batch, the sampler need not compare the two again.
    own_batch = None if graph is None else batch_of(graph)
    batch = padding.make_batch() if own_batch is None else own_batch
    index = sampler(*flat_signals, points, batch, ratio, num_samples=num_samples, **options)
    width = _row_width(ratio, num_samples, padding.size)
    if lengths is not None or _is_per_cloud(ratio) or _is_per_cloud(num_samples):
        return _fill_rows(index, batch, padding, width) - starts
    assert_size(index.shape[0] == padding.clouds * width)
    return index.view(padding.clouds, width) - starts


@in_one_piece
def coverage_sample(
    pos: Tensor,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    lengths: Lengths = None,
    **options: Any,
) -> Tensor:
    """Run :func:`torchsample.coverage_sample` on a padded batch ``(B, N, D)``.

    ``lengths`` counts the real points of each cloud, and ``importance`` has shape ``(B, N)``.
    The indices ``(B, S)`` count from the start of each cloud, and a short row repeats its first.

    Example:
        >>> dense.coverage_sample(torch.tensor([[[0.0], [1.0], [2.0]]] * 2), num_samples=1)
        tensor([[1],
                [1]])
    """
    return _sample(sampling.coverage_sample, pos, ratio, num_samples, lengths, options)


@in_one_piece
def fps(
    pos: Tensor,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    lengths: Lengths = None,
    **options: Any,
) -> Tensor:
    """Run :func:`torchsample.fps` on a padded batch, as :func:`dense.coverage_sample` does."""
    return _sample(sampling.fps, pos, ratio, num_samples, lengths, options)


@in_one_piece
def rags(
    pos: Tensor,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    lengths: Lengths = None,
    **options: Any,
) -> Tensor:
    """Run :func:`torchsample.rags` on a padded batch, as :func:`dense.coverage_sample` does."""
    return _sample(sampling.rags, pos, ratio, num_samples, lengths, options)


@in_one_piece
def rabs(
    pos: Tensor,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    lengths: Lengths = None,
    **options: Any,
) -> Tensor:
    """Run :func:`torchsample.rabs` on a padded batch, as :func:`dense.coverage_sample` does."""
    return _sample(sampling.rabs, pos, ratio, num_samples, lengths, options)


@in_one_piece
def adaptive_sample(
    x: Tensor,
    pos: Tensor,
    ratio: Ratio = None,
    *,
    num_samples: Count = None,
    lengths: Lengths = None,
    **options: Any,
) -> Tensor:
    """Run :func:`torchsample.adaptive_sample` on a padded batch. ``x`` is ``(B, N[, C])``."""
    return _sample(sampling.adaptive_sample, pos, ratio, num_samples, lengths, options, x)
