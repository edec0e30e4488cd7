"""The one point where a call is sent to the numba kernels or to plain torch.

Both ``cpu`` and ``device`` export the same functions on the types of ``layout``.
They trust their input: the operations above them check it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType
from typing import Any

from torch import Tensor

_choice: ContextVar[str] = ContextVar("torchsample_kernels", default="numba")


@contextmanager
def use_kernels(name: str) -> Iterator[None]:
    """Choose the kernels for CPU tensors, in the calling thread.

    Args:
        name: ``"numba"`` (the default) or ``"torch"``, the path that tensors on
            any other device always take.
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


def runs_compiled(tensor: Tensor) -> bool:
    return tensor.device.type == "cpu" and _choice.get() == "numba"


def kernels_for(tensor: Tensor) -> ModuleType:
    """The kernels that serve ``tensor``. numba is imported on first use."""
    return import_module(".cpu" if runs_compiled(tensor) else ".device", __name__)


def quiet(tensor: Tensor) -> Any:
    """A NumPy view on the compiled path, and the tensor itself otherwise.

    After a large torch operation its idle threads spin, and slow down the kernels'.
    """
    return tensor.detach().numpy() if runs_compiled(tensor) else tensor
