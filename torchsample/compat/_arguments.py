"""What the stand-ins do with their arguments: check them, and fill the outputs among them."""

import math
import operator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.sync import asynchronous


def without_waiting(like: Tensor) -> AbstractContextManager[None]:
    """Return a context in which a GPU checks values by itself, and the host does not wait."""
    return asynchronous() if like.is_cuda and not torch.compiler.is_compiling() else nullcontext()


def require(holds: Tensor, message: str) -> None:
    """Raise ValueError unless all of ``holds`` is true. A GPU asserts it instead."""
    checks.require(holds.all(), message, wait=holds.is_cpu and not torch.compiler.is_compiling())


def check_shape(tensor: Tensor, name: str, *shape: int | str) -> None:
    """Check a tensor's shape. A letter stands for any size."""
    checks.check_tensor(tensor, name)
    fits = tensor.ndim == len(shape) and all(
        isinstance(wanted, str) or wanted == size
        for wanted, size in zip(shape, tensor.shape, strict=True)
    )
    if not fits:
        wanted_shape = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape ({wanted_shape}), got {tuple(tensor.shape)}")


def checked_index(index: Tensor, name: str, *shape: int | str) -> Tensor:
    """Check the type and shape of indices, and return them as int64. A gather checks the range."""
    checks.check_integers(index, name)
    check_shape(index, name, *shape)
    return index.long()


def checked_count(count: Any, name: str, minimum: int = 1) -> int:
    """Return a count as an integer. Like the extensions, take a tensor of one entry too."""
    if isinstance(count, Tensor):
        count = operator.index(count)
    checks.check_count(count, name, minimum)
    return int(count)


def shaped(tensor: Tensor, name: str, *shape: int) -> Tensor:
    """Read a tensor in the shape that the caller stated beside it."""
    checks.check_tensor(tensor, name)
    if tensor.numel() != math.prod(shape):
        raise ValueError(f"{name} must have shape {shape}, got {tuple(tensor.shape)}")
    return tensor.detach().reshape(shape)


def fill(out: Tensor, name: str, result: Tensor, *, add: bool = False) -> None:
    """Write ``result`` into a tensor that the caller has made, or add it."""
    shaped(out, name, *result.shape)
    checks.check_device(out, name, result.device)
    if out.is_floating_point() != result.is_floating_point():
        raise TypeError(f"{name} must be {result.dtype}, got {out.dtype}")
    write = out.detach().add_ if add else out.detach().copy_
    write(result.reshape(out.shape))


def at_least_float32(tensor: Tensor) -> Tensor:
    """Widen the half precision that autocast leaves."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))
