"""The one point where a call is sent to a back end. ``interface`` has their contracts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from torch import Tensor

from .._core.forks import importing
from .._core.setting import Setting
from .._core.sync import asynchronous, is_asynchronous
from .fallbacks import report_fallback
from .fused_interface import FusedKernels
from .interface import Kernels

_choice = Setting("torchsample_kernels", "auto")


@contextmanager
def use_kernels(name: str) -> Iterator[None]:
    """Choose the kernels, for the calling thread and the backward passes that it starts.

    Args:
        name: ``"auto"``, the default, leaves each device its own: numba on the CPU, Triton on
            CUDA and ROCm, and otherwise plain torch. Where plain torch has to stand in on a GPU,
            one ``RuntimeWarning`` says why. ``"numba"`` is an older name for ``"auto"``.
            ``"torch"`` is plain torch on every device, with no warning. ``"triton"`` also takes
            CPU tensors, under ``TRITON_INTERPRET=1``.

    Returns:
        A context manager.

    Raises:
        ValueError: If ``name`` is unknown.

    Example:
        >>> with use_kernels("torch"):
        ...     fps(torch.tensor([[0.0], [1.0], [2.0]]), num_samples=2)
        tensor([0, 2])
    """
    if name not in ("auto", "numba", "torch", "triton"):
        raise ValueError(f"name must be 'auto', 'torch' or 'triton', got {name!r}")
    with _choice.set_to("auto" if name == "numba" else name):
        yield


def current_mode() -> tuple[str, bool]:
    """What a backward pass, which may run in another thread, has to know of the forward one."""
    return _choice.get(), is_asynchronous()


@contextmanager
def in_mode(mode: tuple[str, bool]) -> Iterator[None]:
    with use_kernels(mode[0]), asynchronous(mode[1]):
        yield


@cache
def back_end(name: str) -> Kernels:
    """The back end ``"numba"``, ``"triton"`` or ``"torch"``. Each is imported on first use."""
    with importing:
        if name == "numba":
            from . import cpu

            return cpu
        if name == "triton":
            from . import triton

            return triton
        from . import aten

        return aten


@cache
def _fused_back_end(folder: str) -> Any:
    with importing:
        return import_module(f".{folder}.fused", __name__)


@cache
def _find_triton_fault() -> str | None:
    """Return why Triton cannot be used, or None if it can."""
    try:
        version = import_module("triton").__version__
    except Exception as error:  # A broken installation is no reason to fail.
        return f"Triton cannot be imported ({error})"
    if tuple(map(int, version.split(".")[:2])) < (3, 6):
        return f"Triton {version} is too old; they need 3.6, which comes with torch 2.10"
    return None


def _choose_for_device(tensor: Tensor) -> str:
    """Return the name of the default back end for a tensor that is not on the CPU."""
    if tensor.is_cuda:
        fault = _find_triton_fault()
    elif tensor.is_xpu:
        fault = "they serve only CUDA and ROCm"
    else:
        return "torch"
    if fault is None:
        return "triton"
    report_fallback(f"plain torch stands in for all the faster GPU kernels: {fault}")
    return "torch"


def _choose(tensor: Tensor) -> str:
    name = _choice.get()
    if name == "auto":
        return "numba" if tensor.device.type == "cpu" else _choose_for_device(tensor)
    if name == "triton" and tensor.is_cpu and os.environ.get("TRITON_INTERPRET") != "1":
        raise RuntimeError("the Triton kernels take CPU tensors only under TRITON_INTERPRET=1")
    return name


def kernels_for(tensor: Tensor) -> Kernels:
    """The kernels that serve ``tensor``."""
    return back_end(_choose(tensor))


def fused_kernels_for(tensor: Tensor) -> FusedKernels:
    """The fused kernels that serve ``tensor``."""
    return _fused_back_end("triton" if _choose(tensor) == "triton" else "aten")


def may_synchronize(tensor: Tensor) -> bool:
    """Whether an operation may read the values of tensors that lie where this one does."""
    return not is_asynchronous() or kernels_for(tensor).ON_HOST
