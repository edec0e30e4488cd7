"""Refuse to pick other samples when activation checkpointing runs a forward pass again.

The second pass has torch's default generator restored, and runs within the ``use_kernels`` and
``asynchronous`` blocks around ``backward()``. With another generator or other blocks it could pick
other samples, which would give a wrong gradient, and torch would not notice. So each call within a
checkpoint leaves a short record here, with which its repeat must agree.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable

from torch import Tensor

from .._core.torch_private import is_backward_running, is_checkpoint_active

_CAPACITY = 2**14  # Far more sampler calls than lie between a forward and its backward pass.
_SAME_BLOCKS = "call backward() within the same use_kernels and asynchronous blocks"
_recent: OrderedDict[Hashable, bool] = OrderedDict()
_lock = threading.Lock()


def _remember(key: Hashable, value: bool) -> None:
    with _lock:
        _recent[key] = value
        _recent.move_to_end(key)
        if len(_recent) > _CAPACITY:
            _recent.popitem(last=False)


def _check_record(key: Hashable, value: bool, remedy: str) -> None:
    if not is_backward_running():
        _remember(key, value)
    elif _recent.get(key) != value:
        raise RuntimeError(
            "activation checkpointing would pick other samples than the forward pass did, "
            f"and give a wrong gradient: {remedy}"
        )


def check_seed_repeats(seed: Tensor) -> None:
    """Raise if checkpointing has drawn a seed that no forward pass drew."""
    if is_checkpoint_active():
        remedy = "use generator=torch.default_generator, and keep preserve_rng_state on"
        _check_record(int(seed), True, remedy)


def check_method_repeats(method: Hashable, points: int) -> None:
    """Raise if checkpointing samples by a method that no forward pass used on so many points."""
    if is_checkpoint_active():
        _check_record((method, points), True, _SAME_BLOCKS)


def check_waiting_repeats(waits: bool, points: int) -> None:
    """Raise unless checkpointing ``waits`` just if the last forward pass on so many points did.

    Call this where the samples depend on whether the call may wait for the device.
    """
    if is_checkpoint_active():
        _check_record(("waits", points), waits, _SAME_BLOCKS)
