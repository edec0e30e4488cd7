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
    """Whether a transform of ``torch.func`` or a forward-mode level is active."""
    return is_forward_mode_active() or is_func_transform_active()


@contextmanager
def differentiated() -> Iterator[None]:
    """Around the call of an operation by the ``autograd.Function`` that has its derivatives."""
    token = _differentiated.set(True)
    try:
        yield
    finally:
        _differentiated.reset(token)


def refuse_bare_forward_mode(name: str) -> None:
    """In an operation that would drop a tangent, as one in an exported program would."""
    if is_forward_mode_active() and not _differentiated.get():
        raise NotImplementedError(
            f"torchsample::{name} has no forward-mode derivative in an exported or compiled program"
        )


def needs_derivative(*tensors: Tensor | None) -> bool:
    """Whether a derivative in one of ``tensors`` may be asked for, in either mode."""
    given = [t for t in tensors if t is not None and t.is_floating_point()]
    if given and is_transformed():
        return True
    return torch.is_grad_enabled() and any(t.requires_grad for t in given)


def into_channels(x: Tensor, dim: int) -> Tensor:
    """For a ``vmap`` rule: [rows, C] with the batch axis ``dim``, as [rows, B * C]."""
    return x.movedim(dim, 1).flatten(1)


def out_of_channels(x: Tensor, size: int) -> Tensor:
    """The inverse of :func:`into_channels`, with the batch on axis 1."""
    return x.unflatten(1, (size, x.shape[1] // size))


def _stacked(parts: Sequence[Tensor]) -> Tensor:
    if any(part.shape != parts[0].shape for part in parts):
        raise RuntimeError(
            "vmap cannot go over positions that give graphs or sets of different sizes; use batch"
        )
    return torch.stack(list(parts))


def one_by_one(function: Callable[..., Any], size: int, dims: Any, *args: Any) -> tuple[Any, Any]:
    """A ``vmap`` rule that calls ``function`` for each member of the batch."""

    def member(arg: Any, dim: Any, number: int) -> Any:
        if isinstance(arg, list):
            return [
                member(a, d, number) for a, d in zip(arg, dim or [None] * len(arg), strict=True)
            ]
        return arg if dim is None else arg.select(dim, number)

    results = [function(*member(list(args), list(dims), number)) for number in range(size)]
    if isinstance(results[0], Tensor):
        return _stacked(results), 0
    kind = type(results[0])
    return kind(map(_stacked, zip(*results, strict=True))), kind([0] * len(results[0]))
