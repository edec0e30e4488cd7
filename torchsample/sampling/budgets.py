"""How many samples each cloud and each part of a cloud gets."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.constants import DEFAULT_RATIO
from .._core.formulas import sample_count
from .._core.ops import indices_like, unknown_size
from .._core.segment import cloud_ids, counts2ptr
from .._core.sync import uploaded
from .._kernels import may_synchronize

Ratio = float | Sequence[float] | Tensor | None
Count = int | Sequence[int] | Tensor | None


class Budgets(NamedTuple):
    """One entry for each cloud, on the host."""

    sizes: Tensor
    counts: Tensor
    rates: Tensor  # The paper's alpha.


def some_indices(pos: Tensor, *_: Any) -> Tensor:
    """The fake of every sampler."""
    return indices_like(pos, unknown_size())


def checked_budget(ratio: Ratio, num_samples: Count) -> Tensor:
    """Ratios as a floating tensor or counts as an integer one: a scalar, or one per cloud."""
    if ratio is not None and num_samples is not None:
        raise ValueError("give ratio or num_samples, not both")
    name = "ratio" if num_samples is None else "num_samples"
    budget: Any = (
        (DEFAULT_RATIO if ratio is None else ratio) if num_samples is None else num_samples
    )
    dtype = torch.float64 if num_samples is None else torch.int64
    if isinstance(budget, np.ndarray):
        budget = torch.as_tensor(budget)
    if not isinstance(budget, Tensor):
        for number in budget if isinstance(budget, (list, tuple)) else [budget]:
            if num_samples is None:
                checks.check_ratio(number)
            else:
                checks.check_count(number, name)
        return torch.tensor(budget, dtype=dtype, device="cpu")
    if budget.ndim > 1:
        raise ValueError(f"{name} must be a number or one per cloud, got {tuple(budget.shape)}")
    if num_samples is not None:
        checks.check_integers(budget, name)
    keeps_precision = num_samples is None and budget.is_floating_point()
    return budget.detach() if keeps_precision else budget.to(dtype)


def for_each_cloud(values: Tensor, name: str, ids: Tensor, alone: bool) -> Tensor:
    """A scalar as it is, or the entries of the clouds ``ids``."""
    if values.ndim == 0:
        return values
    if len(values) <= ids.max() or (alone and len(values) > 1):
        raise ValueError(
            f"{name} must have one entry for each of the {int(ids.max()) + 1} cloud ids, "
            f"got {len(values)}"
        )
    return values[ids]


def _sizes_and_ids(
    perm: Tensor, ptr: Tensor, batch: Tensor | None, given: list[int] | None
) -> tuple[Tensor, Tensor]:
    """Of the clouds that ``ptr`` lists, on the host."""
    wrong = "sizes must be the number of points of each cloud id"
    given = [len(perm)] if given is None and batch is None and len(ptr) == 2 else given
    checks.require(given is None or sum(given) == len(perm), wrong)
    if (
        given is not None
        and len(given) == len(ptr) - 1
        and (batch is None or not may_synchronize(perm))
    ):
        sizes = torch.tensor(given, dtype=torch.int64, device="cpu")
        if batch is not None:
            ends = torch.tensor([0, *accumulate(given)], device="cpu")
            checks.require((ptr == uploaded(ends, ptr.device)).all(), wrong)
        return sizes, torch.arange(len(given), device="cpu")
    if not may_synchronize(perm):
        raise ValueError("within asynchronous(), a sampler needs sizes, and so did its graph")
    sizes, ids = torch.stack([ptr.diff(), cloud_ids(perm, ptr, batch)]).cpu()
    if given is not None:
        own = {
            cloud: size for cloud, size in zip(ids.tolist(), sizes.tolist(), strict=True) if size
        }
        checks.require(own == {cloud: size for cloud, size in enumerate(given) if size}, wrong)
    return sizes, ids


def budgets_for(
    budget: Tensor, perm: Tensor, ptr: Tensor, batch: Tensor | None, given: list[int] | None = None
) -> Budgets:
    """Check the values of ``budget``, which is indexed by the ids in ``batch``."""
    sizes, ids = _sizes_and_ids(perm, ptr, batch, given)
    budget, is_ratio = budget.cpu(), budget.is_floating_point()
    name, rule = ("ratio", "in (0, 1]") if is_ratio else ("num_samples", "at least 1")
    if not ((budget > 0) & (budget <= 1) if is_ratio else budget > 0).all():
        raise ValueError(f"{name} must be {rule}, got {budget.tolist()}")
    budget = for_each_cloud(budget, name, ids, batch is None) if len(perm) else budget.new_ones(())
    if not is_ratio:
        counts = torch.minimum(sizes, budget)
        return Budgets(sizes, counts, ((counts + 1).double() / sizes).clamp(max=1))
    exact = budget.double() * sizes
    # 0.7 in float32 lies below 0.7, and should still keep 7 of 10.
    slack = 1e-9 if budget.dtype == torch.float64 else (exact * 6e-8).clamp(1e-9, 0.01)
    counts = sample_count(budget.double(), sizes, slack)
    return Budgets(sizes, counts, budget.double().expand(len(sizes)))


def share_out(bounds: Tensor, ptr: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The samples and the cloud of each part ``bounds``, exact in total for each cloud."""
    cloud = (torch.searchsorted(ptr, bounds, right=True) - 1).clamp(max=len(counts) - 1)
    within = counts[cloud] * (bounds - ptr[cloud]) // ptr.diff()[cloud].clamp(min=1)
    return (counts2ptr(counts)[cloud] + within).diff(), cloud[:-1]
