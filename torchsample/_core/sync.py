"""Whether a call may wait for the device, and the constants that let it do without."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .setting import Setting
from .torch_private import count_edits


class _Constant(NamedTuple):
    tensor: Tensor
    edits: int
    stream: Any  # The one that fills it. No other knows when that is done.


_asynchronous = Setting("torchsample_asynchronous", False)
_MAX_CONSTANTS = 64
_MOST_COUNTED = 2**16
_constants: OrderedDict[Any, _Constant] = OrderedDict()  # The most recently used comes last.
_captured: dict[int, Tensor] = {}  # A CUDA graph reads these for as long as it lives.


@contextmanager
def asynchronous(enabled: bool = True) -> Iterator[None]:
    """Do not wait for the device, so that a step has fixed shapes and fits in a CUDA graph.

    It holds in the calling thread, for the backward passes of the calls within, and by itself
    while a CUDA graph is captured. With activation checkpointing, call ``backward()`` within it
    too. Checks of values become assertions on the device. A cloud whose solve falls short of its
    tolerance becomes NaN, since nothing can raise or try again. Flat samplers need ``sizes``, and
    other flat calls ``batch_size``. Coverage sampling, FPS, the nearest neighbours, ``upsample``,
    ``build_graph`` and the solve at orders 1 and 2 then do not wait. Other calls may, and so may
    plain torch where it stands in; the manual lists them.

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
    with _asynchronous.set_to(bool(enabled)):
        yield


def is_capturing() -> bool:
    """Return whether the calls are being recorded in a CUDA graph."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def is_asynchronous() -> bool:
    """Return whether calls must not wait for the device."""
    return _asynchronous.get() or is_capturing()


def _get_stream(device: torch.device) -> Any:
    return torch.cuda.current_stream(device) if device.type == "cuda" else None


def _fill_on_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy a tensor as the arguments of one fill for each run of equal entries."""
    copy = torch.empty(tensor.numel(), dtype=tensor.dtype, device=device)
    start = 0
    for value, run in groupby(tensor.flatten().tolist()):
        stop = start + len(list(run))
        copy[start:stop].fill_(value)
        start = stop
    return copy.view(tensor.shape)


def _send(tensor: Tensor, device: torch.device) -> Tensor:
    """Start to copy ``tensor`` to ``device``.

    Only a copy from pinned memory never waits, and no memory may be pinned during a capture.
    """
    if tensor.device == device:
        return tensor
    if is_capturing():
        return _fill_on_device(tensor, device)
    if device.type == "cuda":
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def constant(key: Any, device: torch.device, make: Callable[[], Tensor]) -> Tensor:
    """Return ``make()`` on ``device`` without waiting, and keep it for the next call.

    Call this only where no tensor is fake, as in an operation, and give its result to no user.
    It takes no lock, which a fork could leave held: at worst, two threads both make a constant.
    """
    key = key, device
    stream = _get_stream(device)
    known = _constants.pop(key, None)
    if known is not None and count_edits(known.tensor) != known.edits:
        known = None
    if is_capturing():
        if known is None:  # It has no values until a replay, so no later call may get it.
            return _send(make(), device)
        # A capture begins by waiting for the device, so any stream's constant is complete.
        _captured[id(known.tensor)] = known.tensor
    elif known is None or known.stream != stream:
        with torch.inference_mode(False):
            tensor = _send(make(), device)
        known = _Constant(tensor, count_edits(tensor), stream)
    _constants[key] = known
    if len(_constants) > _MAX_CONSTANTS:
        _constants.popitem(last=False)
    return known.tensor


def uploaded(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy a small int64 tensor from the host to ``device``. The copy must not be changed."""
    return constant((tensor.shape, tensor.numpy().tobytes()), device, tensor.clone)


def count_up(count: int, device: torch.device) -> Tensor:
    """Return ``arange(count)``, as a :func:`constant` where that saves a device a launch."""
    if device.type == "cpu" or count > _MOST_COUNTED:
        return torch.arange(count, device=device)
    return constant("count", device, lambda: torch.arange(_MOST_COUNTED, device=device))[:count]
