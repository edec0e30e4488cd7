"""Registration of custom operations in the ``torchsample`` namespace."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .functional import one_by_one, refuse_bare_forward_mode
from .torch_private import disable_autocast, hide_from_compiler, map_tensors

F = TypeVar("F", bound=Callable[..., Any])

_library = torch.library.Library("torchsample", "DEF")
_differentiable: set[str] = set()


def _device_of(first: Tensor | list[Tensor]) -> torch.device:
    return first[0].device if isinstance(first, list) else first.device


def lacks_float64(first: Tensor | list[Tensor]) -> bool:
    return _device_of(first).type == "mps"


def widest_float(like: Tensor) -> torch.dtype:
    """Return float64, or float32 on a device that lacks it."""
    return torch.float32 if lacks_float64(like) else torch.float64


def _run_on_host(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Run an operation on the CPU. Results in float64 stay there: only operations read them."""
    device = _device_of(args[0])
    result = function(*map_tensors(Tensor.cpu, args))
    return map_tensors(lambda t: t if t.dtype == torch.float64 else t.to(device), result)


def operation(
    name: str, *, fake: Callable[..., Any], synchronizes: bool = True
) -> Callable[[F], F]:
    """Turn an annotated function into an operation whose shapes ``fake`` gives.

    Exported programs store ``name``, the arguments and the order within each list of tensors,
    so an operation may only gain trailing arguments with defaults.

    One that ``synchronizes`` with the device is kept out of the compiler's CUDA graphs.

    ``torch.library.custom_op`` would import the compiler on the first call, which
    costs scripts a second. The body runs without autograd, without autocast, and out of the
    compiler's sight: after a graph break, that would trace on into numba.
    """

    def register(function: F) -> F:
        @hide_from_compiler
        @wraps(function)
        def body(*args: Any) -> Any:
            if name in _differentiable:
                refuse_bare_forward_mode(name)
            with torch.no_grad(), disable_autocast():
                if lacks_float64(args[0]):
                    return _run_on_host(function, args)
                return function(*args)

        tags = [torch.Tag.pt2_compliant_tag]
        if synchronizes:
            tags.append(torch.Tag.cudagraph_unsafe)
        schema = torch.library.infer_schema(function, mutates_args=())
        _library.define(name + schema, tags=tags)
        _library.impl(name, body, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torchsample::{name}", fake, lib=_library)
        op = getattr(torch.ops.torchsample, name).default

        def batched(info: Any, dims: Any, *args: Any) -> Any:
            return one_by_one(op, info.batch_size, dims, *args)

        torch.library.register_vmap(op, batched, lib=_library)
        return cast(F, op)

    return register


def register_autograd(
    op: Any, backward: Callable[..., Any], setup: Callable[..., None] | None = None
) -> None:
    _differentiable.add(op.name().partition("::")[2])
    if setup is not None:
        hide_from_compiler(setup)
    hide_from_compiler(backward)
    torch.library.register_autograd(op, backward, setup_context=setup, lib=_library)


def unknown_size() -> Any:
    """Return, in an operation's fake, a size that depends on the data."""
    return torch.library.get_ctx().new_dynamic_size()


def indices_like(like: Tensor, *shape: Any) -> Tensor:
    return like.new_empty(shape, dtype=torch.int64)


def detached(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.detach()
