"""Refuse to pick other samples when activation checkpointing runs a forward pass again.

Checkpointing restores torch's default generator, but neither another generator nor the choice of
kernels. A second pass with other samples would give a wrong gradient, and torch would not notice.
So each call within a checkpoint leaves a short record here, with which its repeat must agree.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable

from .._core.torch_private import is_backward_running, is_checkpoint_active

_CAPACITY = 2**14  # Far more sampler calls than lie between a forward and its backward pass.
_recent: OrderedDict[Hashable, None] = OrderedDict()
_lock = threading.Lock()


def _remember(record: Hashable) -> None:
    with _lock:
        _recent[record] = None
        _recent.move_to_end(record)
        if len(_recent) > _CAPACITY:
            _recent.popitem(last=False)


def _check_record(record: Hashable, remedy: str) -> None:
    if not is_checkpoint_active():
        return
    if not is_backward_running():
        _remember(record)
    elif record not in _recent:
        raise RuntimeError(
            "activation checkpointing would pick other samples than the forward pass did, "
            f"and give a wrong gradient: {remedy}"
        )


def check_seed_repeats(seed: int) -> None:
    """Raise if checkpointing has drawn a seed that no forward pass drew."""
    _check_record(seed, "use generator=torch.default_generator, and keep preserve_rng_state on")


def check_method_repeats(method: Hashable, points: int) -> None:
    """Raise if checkpointing samples by a method that no forward pass used on so many points."""
    _check_record(
        (method, points),
        "give checkpoint a context_fn that enters the same use_kernels and asynchronous blocks",
    )
