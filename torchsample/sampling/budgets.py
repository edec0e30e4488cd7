"""How many samples each cloud and each part of a cloud gets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels import checks
from .._kernels.device.segments import offsets
from .._kernels.registry import indices_like, unknown_size
from ..graph.backends import cloud_ids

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


def checked_amount(ratio: Ratio, num_samples: Count) -> Tensor:
    """Ratios as a floating tensor or counts as an integer one: a scalar, or one per cloud."""
    if ratio is not None and num_samples is not None:
        raise ValueError("give ratio or num_samples, not both")
    name = "ratio" if num_samples is None else "num_samples"
    amount: Any = (0.25 if ratio is None else ratio) if num_samples is None else num_samples
    dtype = torch.float64 if num_samples is None else torch.int64
    if isinstance(amount, np.ndarray):
        amount = torch.as_tensor(amount)
    if not isinstance(amount, Tensor):
        for number in amount if isinstance(amount, (list, tuple)) else [amount]:
            if num_samples is None:
                checks.check_ratio(number)
            else:
                checks.check_count(number, name)
        return torch.tensor(amount, dtype=dtype, device="cpu")
    if amount.ndim > 1:
        raise ValueError(f"{name} must be a number or one per cloud, got {tuple(amount.shape)}")
    if num_samples is not None:
        checks.check_integers(amount, name)
    keeps_precision = num_samples is None and amount.is_floating_point()
    return amount.detach() if keeps_precision else amount.to(dtype)


def budgets_for(amount: Tensor, order: Tensor, ptr: Tensor, batch: Tensor | None) -> Budgets:
    """Check the values of ``amount``, which is indexed by the ids in ``batch``."""
    sizes, ids = torch.stack([ptr.diff(), cloud_ids(order, ptr, batch)]).cpu()
    amount, is_ratio = amount.cpu(), amount.is_floating_point()
    name, rule = ("ratio", "in (0, 1]") if is_ratio else ("num_samples", "at least 1")
    if not ((amount > 0) & (amount <= 1) if is_ratio else amount > 0).all():
        raise ValueError(f"{name} must be {rule}, got {amount.tolist()}")
    if amount.ndim == 1:
        if len(order) and (len(amount) <= ids.max() or (batch is None and len(amount) > 1)):
            raise ValueError(
                f"{name} must have one entry for each of the {int(ids.max()) + 1} cloud ids, "
                f"got {len(amount)}"
            )
        amount = amount[ids] if len(order) else amount.new_ones(())
    if not is_ratio:
        counts = torch.minimum(sizes, amount)
        return Budgets(sizes, counts, ((counts + 1).double() / sizes).clamp(max=1))
    exact = amount.double() * sizes
    # 0.7 in float32 lies below 0.7, and should still keep 7 of 10.
    slack = 1e-9 if amount.dtype == torch.float64 else (exact * 6e-8).clamp(1e-9, 0.01)
    counts = torch.minimum((exact + slack).long().clamp(min=1), sizes)
    return Budgets(sizes, counts, amount.double().expand(len(sizes)))


def share_out(bounds: Tensor, ptr: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The samples and the cloud of each part ``bounds``, exact in total for each cloud."""
    cloud = (torch.searchsorted(ptr, bounds, right=True) - 1).clamp(max=len(counts) - 1)
    within = counts[cloud] * (bounds - ptr[cloud]) // ptr.diff()[cloud].clamp(min=1)
    return (offsets(counts)[cloud] + within).diff(), cloud[:-1]
