"""The one point where a call is sent to a back end. ``interface`` has their contracts."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from torch import Tensor

from .interface import Kernels

_choice: ContextVar[str] = ContextVar("torchsample_kernels", default="numba")


@contextmanager
def use_kernels(name: str) -> Iterator[None]:
    """Choose the kernels for CPU tensors, in the calling thread.

    Args:
        name: ``"numba"`` (the default) or ``"torch"``, the path that tensors on
            any other device always take.

    Returns:
        A context manager.

    Raises:
        ValueError: If ``name`` is unknown.

    Example:
        >>> with use_kernels("torch"):
        ...     fps(torch.tensor([[0.0], [1.0], [2.0]]), num_samples=2)
        tensor([0, 2])
    """
    if name not in ("numba", "torch"):
        raise ValueError(f"name must be 'numba' or 'torch', got {name!r}")
    token = _choice.set(name)
    try:
        yield
    finally:
        _choice.reset(token)


def chosen_kernels() -> str:
    return _choice.get()


@cache
def back_end(name: str) -> Kernels:
    """A back end by its name in :func:`use_kernels`. Each is imported on first use."""
    if name == "numba":
        from . import cpu

        return cpu
    from . import aten

    return aten


def kernels_for(tensor: Tensor) -> Kernels:
    """The kernels that serve ``tensor``."""
    return back_end(_choice.get() if tensor.device.type == "cpu" else "torch")
