"""Refuse to pick other samples when activation checkpointing runs a forward pass again.

The second pass has torch's default generator restored, and runs within the ``use_kernels`` and
``asynchronous`` blocks around ``backward()``. With another generator or other blocks it could pick
other samples, which would give a wrong gradient, and torch would not notice. So a checkpoint keeps
the picks of its first pass, and those of the second must be among them.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .._core.ops import operation
from .._core.sync import is_asynchronous
from .._core.torch_private import assert_on_device, find_checkpoints
from .budgets import some_indices

F = TypeVar("F", bound=Callable[..., Tensor])

_OTHER_SAMPLES = (
    "activation checkpointing would pick other samples than the forward pass did, and give a wrong "
    "gradient: use generator=torch.default_generator with preserve_rng_state on, and call "
    "backward() within the same use_kernels and asynchronous blocks"
)


def _picks_of(checkpoint: Any) -> list[Tensor]:
    """Return the list that lives as long as ``checkpoint`` does."""
    return vars(checkpoint).setdefault("_torchsample_picks", [])


def _check_repeated(index: Tensor, earlier: list[Tensor]) -> None:
    alike = [picks for picks in earlier if picks.shape == index.shape]
    matches = [(picks.to(index.device) == index).all() for picks in alike]
    if matches and is_asynchronous():
        assert_on_device(torch.stack(matches).any(), _OTHER_SAMPLES)
    elif earlier and not any(matches):
        raise RuntimeError(_OTHER_SAMPLES)


def sampler_operation(name: str) -> Callable[[F], F]:
    """Register an operation that returns samples, and hold it to them under checkpointing."""

    def register(sample: F) -> F:
        @wraps(sample)
        def guarded(*args: Any) -> Tensor:
            index = sample(*args)
            first_passes, repeated = find_checkpoints()
            for checkpoint in first_passes:
                _picks_of(checkpoint).append(index.clone())
            if repeated is not None:
                _check_repeated(index, _picks_of(repeated))
            return index

        return cast(F, operation(name, fake=some_indices)(guarded))

    return register
