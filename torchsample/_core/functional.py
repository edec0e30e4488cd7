"""What ``torch.func`` and forward-mode differentiation need to know.

A ``torch.library`` operation has a backward formula only: under ``torch.func`` it raises, and in
forward mode it drops the tangent. So each differentiable operation has an ``autograd.Function``
too, which is used where :func:`is_transformed`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .torch_private import is_forward_mode_active, is_func_transform_active

_differentiated = ContextVar("torchsample_differentiated", default=False)


def is_transformed() -> bool:
    """Return whether a transform of ``torch.func`` or a forward-mode level is active."""
    return is_forward_mode_active() or is_func_transform_active()


@contextmanager
def inside_autograd_function() -> Iterator[None]:
    """Mark the operations within as called by an ``autograd.Function`` with their derivatives."""
    token = _differentiated.set(True)
    try:
        yield
    finally:
        _differentiated.reset(token)


def refuse_bare_forward_mode(name: str) -> None:
    """Raise if an operation runs in forward mode without its ``autograd.Function``.

    That happens in an exported program, and the operation would drop the tangent.
    """
    if is_forward_mode_active() and not _differentiated.get():
        raise NotImplementedError(
            f"torchsample::{name} has no forward-mode derivative in an exported or compiled program"
        )


def is_traced() -> bool:
    """Return whether tensors that are made now belong to a trace, and must not be kept."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return is_transformed() or type(torch.empty(0)) is not Tensor


def needs_derivative(*tensors: Tensor | None) -> bool:
    """Return whether a derivative in one of ``tensors`` may be asked for, in either mode.

    An exported program may be differentiated later, whatever its example needed.
    """
    given = [t for t in tensors if t is not None and t.is_floating_point()]
    if given and (is_transformed() or torch.compiler.is_exporting() or torch.jit.is_tracing()):
        return True
    return torch.is_grad_enabled() and any(t.requires_grad for t in given)


def into_channels(x: Tensor, dim: int) -> Tensor:
    """Fold the ``vmap`` axis ``dim`` of a tensor [rows, C] into its channels: [rows, B * C]."""
    return x.movedim(dim, 1).flatten(1)


def out_of_channels(x: Tensor, size: int) -> Tensor:
    """Undo :func:`into_channels`, leaving the ``vmap`` axis at 1."""
    return x.unflatten(1, (size, x.shape[1] // size))


def _stack(parts: Sequence[Tensor]) -> Tensor:
    if any(part.shape != parts[0].shape for part in parts):
        raise RuntimeError(
            "vmap cannot go over positions that give graphs or sets of different sizes; use batch"
        )
    return torch.stack(list(parts))


def one_by_one(function: Callable[..., Any], size: int, dims: Any, *args: Any) -> tuple[Any, Any]:
    """Serve as a ``vmap`` rule, by calling ``function`` on each of the ``size`` members."""

    def select_member(arg: Any, dim: Any, number: int) -> Any:
        if isinstance(arg, list):
            item_dims = dim or [None] * len(arg)
            return [select_member(a, d, number) for a, d in zip(arg, item_dims, strict=True)]
        return arg if dim is None else arg.select(dim, number)

    results = [function(*select_member(list(args), list(dims), number)) for number in range(size)]
    if isinstance(results[0], Tensor):
        return _stack(results), 0
    container = type(results[0])
    outputs = container(map(_stack, zip(*results, strict=True)))
    return outputs, container([0] * len(outputs))
