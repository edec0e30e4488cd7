"""Whether a call may wait for the device, and the constants that let it do without."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .torch_private import count_edits

_asynchronous = ContextVar("torchsample_asynchronous", default=False)
_MAX_CONSTANTS = 64
# Each constant with its count of edits, the most recently used last.
_constants: OrderedDict[Any, tuple[Tensor, int]] = OrderedDict()
_captured: dict[int, Tensor] = {}  # A CUDA graph reads these for as long as it lives.
_lock = threading.Lock()


@contextmanager
def asynchronous(enabled: bool = True) -> Iterator[None]:
    """Never wait for the device, so that a step has fixed shapes and fits in a CUDA graph.

    It holds in the calling thread, for the backward passes of the calls within, and by itself
    while a CUDA graph is captured. Checks of values become assertions on the device. A solve runs
    to its tolerance or to its limit of steps, with no warning and no second attempt, and coverage
    may take a position twice. Flat samplers need ``sizes``, and other flat calls ``batch_size``.
    A call whose result has a size that depends on the data still waits.

    Args:
        enabled: False lets calls wait again.

    Returns:
        A context manager.

    Raises:
        ValueError: Within, from a sampler that gets a ``batch`` on a device and no ``sizes``.

    Example:
        >>> with asynchronous():
        ...     len(coverage_sample(torch.rand(12, 3), torch.arange(12) // 8, sizes=[8, 4]))
        3
    """
    token = _asynchronous.set(bool(enabled))
    try:
        yield
    finally:
        _asynchronous.reset(token)


def _is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def is_asynchronous() -> bool:
    """Return whether calls must not wait for the device."""
    return _asynchronous.get() or _is_capturing()


def constant(key: Any, device: torch.device, make: Callable[[], Tensor]) -> Tensor:
    """Return ``make()`` on ``device``, kept for the next call, since no upload can be captured.

    Call this only within an operation, where no tensor is fake, and never return its result.
    """
    key = key, device
    with _lock:
        tensor, version = _constants.pop(key, (None, 0))
        if tensor is None or count_edits(tensor) != version:
            with torch.inference_mode(False):
                tensor = make().to(device)
        _constants[key] = tensor, count_edits(tensor)
        if len(_constants) > _MAX_CONSTANTS:
            _constants.popitem(last=False)
        if _is_capturing():
            _captured[id(tensor)] = tensor
    return tensor


def uploaded(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy a small int64 tensor from the host to ``device``. The copy must not be changed."""
    return constant((tensor.shape, tensor.numpy().tobytes()), device, tensor.clone)
