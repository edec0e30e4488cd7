"""How many samples each cloud and each part of a cloud gets."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.constants import DEFAULT_RATIO, MAX_POINTS
from .._core.formulas import sample_count
from .._core.notices import warn
from .._core.ops import indices_like, unknown_size
from .._core.segment import cloud_ids, counts2ptr
from .._core.sync import is_asynchronous, is_capturing, uploaded
from .._kernels import may_synchronize

Ratio = float | Sequence[float] | Tensor | None
Count = int | Sequence[int] | Tensor | None


class Budgets(NamedTuple):
    """One entry for each cloud, on the host."""

    sizes: Tensor
    counts: Tensor
    rates: Tensor  # The paper's alpha.


def some_indices(pos: Tensor, *_: Any) -> Tensor:
    """Serve as the fake of a sampler's operation: indices of an unknown number."""
    return indices_like(pos, unknown_size())


def _checked_number(number: Any, is_ratio: bool) -> Any:
    if is_ratio:
        return checks.checked_ratio(number, "num_samples")
    checks.check_count(number, "num_samples")
    return number if isinstance(number, torch.SymInt) else min(int(number), MAX_POINTS)


def checked_budget(ratio: Ratio, num_samples: Count) -> Tensor:
    """Return ratios as a floating tensor, or counts as an integer one.

    It is a scalar, or has one entry for each cloud id. :func:`budgets_for` checks its values.
    """
    if ratio is not None and num_samples is not None:
        raise ValueError("give ratio or num_samples, not both")
    is_ratio = num_samples is None
    name = "ratio" if is_ratio else "num_samples"
    dtype = torch.float64 if is_ratio else torch.int64
    budget: Any = ratio if is_ratio else num_samples
    if budget is None:
        budget = DEFAULT_RATIO
    if isinstance(budget, (list, tuple)):
        numbers = [_checked_number(number, is_ratio) for number in budget]
        return torch.tensor(numbers, dtype=dtype, device="cpu")
    if not isinstance(budget, (Tensor, np.ndarray)):
        return torch.tensor(_checked_number(budget, is_ratio), dtype=dtype, device="cpu")
    budget = torch.as_tensor(budget).detach()
    if budget.ndim > 1:
        raise ValueError(f"{name} must be a number or one per cloud, got {tuple(budget.shape)}")
    if not is_ratio:
        checks.check_integers(budget, name)
    # The type of a floating ratio tells `budgets_for` how much it was rounded.
    return budget if budget.is_floating_point() else budget.to(dtype)


def for_each_cloud(values: Tensor, name: str, ids: Tensor, alone: bool) -> Tensor:
    """Return a scalar as it is, or else the entries of the clouds ``ids``.

    A cloud that is ``alone``, without a ``batch``, takes one entry and no more.
    """
    if values.ndim == 0:
        return values
    if len(values) <= ids.max() or (alone and len(values) > 1):
        raise ValueError(
            f"{name} must have one entry for each of the {int(ids.max()) + 1} cloud ids, "
            f"got {len(values)}"
        )
    return values[ids]


def _has_sizes(perm: Tensor, ptr: Tensor, batch: Tensor | None, stated: list[int]) -> bool:
    """Confirm in few operations that a device has these clouds. Without a wait, assert it."""
    if len(stated) != len(ptr) - 1:
        return False
    if batch is None:
        return True
    can_read = may_synchronize(perm)
    if can_read and (ptr.is_cpu or len(perm) == 0):
        return False
    bounds = [0, *accumulate(stated)]
    # A step that may wait uploads this too, so that a later capture finds it there.
    stated_ptr = uploaded(torch.tensor(bounds, device="cpu"), ptr.device)
    if not can_read:
        checks.require((ptr == stated_ptr).all(), checks.WRONG_SIZES)
        return True
    *found, last_id = torch.cat([ptr, batch[perm[-1:]]]).tolist()
    return found == bounds and last_id < len(stated)


def _find_sizes_and_ids(
    perm: Tensor, ptr: Tensor, batch: Tensor | None, stated: list[int] | None
) -> tuple[Tensor, Tensor]:
    """Return the size and the id of each cloud that ``ptr`` lists, on the host.

    Sizes that the caller has ``stated`` are checked, and save reading them from a device.
    """
    wrong = checks.WRONG_SIZES
    if batch is None and len(ptr) == 2:
        checks.require(stated is None or sum(stated[:1]) == sum(stated) == len(perm), wrong)
        stated = [len(perm)]
    checks.require(stated is None or sum(stated) == len(perm), wrong)
    if stated is not None and _has_sizes(perm, ptr, batch, stated):
        sizes = torch.tensor(stated, dtype=torch.int64, device="cpu")
        return sizes, torch.arange(len(stated), device="cpu")
    if not may_synchronize(perm):
        raise ValueError("within asynchronous(), a sampler needs sizes, and so did its graph")
    sizes, ids = torch.stack([ptr.diff(), cloud_ids(perm, ptr, batch)]).cpu()
    if stated is not None:
        found = zip(ids.tolist(), sizes.tolist(), strict=True)
        found_by_id = {cloud: size for cloud, size in found if size}
        stated_by_id = {cloud: size for cloud, size in enumerate(stated) if size}
        checks.require(found_by_id == stated_by_id, wrong)
    return sizes, ids


def _check_budget_values(budget: Tensor) -> None:
    if not budget.is_floating_point():
        if not (budget > 0).all():
            raise ValueError(f"num_samples must be at least 1, got {budget.tolist()}")
    elif not ((budget > 0) & (budget <= 1)).all():
        advice = "; for a number of points, use num_samples" if (budget > 1).any() else ""
        raise ValueError(f"ratio must be in (0, 1], got {budget.tolist()}{advice}")


def _fetch_budget(budget: Tensor) -> Tensor:
    """Bring a budget to the host, where it decides the shape of the result."""
    if not budget.is_cpu and is_asynchronous():
        name = "ratio" if budget.is_floating_point() else "num_samples"
        advice = f"give {name} as a number, a list or a CPU tensor"
        if is_capturing():
            raise ValueError(f"a CUDA graph needs fixed shapes, so {advice}")
        warn(
            f"reading {name} waits for the device, even within asynchronous(); {advice}", once=True
        )
    return budget.cpu()


def budgets_for(
    budget: Tensor, perm: Tensor, ptr: Tensor, batch: Tensor | None, stated: list[int] | None = None
) -> Budgets:
    """Work out each cloud's count from a :func:`checked_budget`, and from ``stated`` sizes."""
    sizes, ids = _find_sizes_and_ids(perm, ptr, batch, stated)
    budget = _fetch_budget(budget)
    _check_budget_values(budget)
    is_ratio = budget.is_floating_point()
    if len(perm):
        budget = for_each_cloud(budget, "ratio" if is_ratio else "num_samples", ids, batch is None)
    else:
        budget = budget.new_ones(())
    if not is_ratio:
        counts = torch.minimum(sizes, budget)
        rates = ((counts + 1).double() / sizes).clamp(max=1)
        return Budgets(sizes, counts, rates)
    rates = budget.double().expand(len(sizes))
    # 0.7 in float32 lies below 0.7, and should still keep 7 of 10.
    slack = 1e-9 if budget.dtype == torch.float64 else (rates * sizes * 6e-8).clamp(1e-9, 0.01)
    return Budgets(sizes, sample_count(rates, sizes, slack), rates)


def share_out(bounds: Tensor, ptr: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Share each cloud's count among its parts, which ``bounds`` delimits, in proportion.

    Returns:
        The count and the cloud of each part. A cloud's parts add up to its count exactly.
    """
    cloud = (torch.searchsorted(ptr, bounds, right=True) - 1).clamp(max=len(counts) - 1)
    within = counts[cloud] * (bounds - ptr[cloud]) // ptr.diff()[cloud].clamp(min=1)
    return (counts2ptr(counts)[cloud] + within).diff(), cloud[:-1]
