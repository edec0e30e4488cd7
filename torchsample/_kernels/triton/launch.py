"""How the kernels are launched, and what happens where one cannot be."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
import triton.language as tl

from ..._core.notices import warn

F = TypeVar("F", bound=Callable[..., Any])


Value = tl.tensor  # In a signature, an argument that is known at run time only.
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
ALL_REGISTERS = 255
_failed: set[str] = set()


class _LaunchError(Exception):
    """A kernel cannot be compiled or loaded on this machine."""


def block(size: int, interpreted: int = 128) -> int:
    """The items of one program. The interpreter's time goes by programs, whatever their size."""
    return max(size, interpreted) if INTERPRETED else size


def launch(
    kernel: Any,
    grid: tuple[int, ...],
    *args: Any,
    warps: int = 4,
    **constants: Any,
) -> None:
    """Distances must round as on the CPU, so no multiplication is fused with an addition.

    ``maxnreg=ALL_REGISTERS`` keeps NVIDIA's assembler from spilling a few to save the rest.
    """
    if torch.version.hip is not None:
        constants.pop("maxnreg", None)
    if 0 in grid:
        return
    try:
        with torch.cuda.device_of(args[0]):
            kernel[grid](*args, **constants, num_warps=warps, enable_fp_fusion=False)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        raise _LaunchError(f"{type(error).__name__}: {error}") from error


def falls_back_on(plain: F) -> Callable[[Callable[..., Any]], F]:
    """Use ``plain`` where the function returns NotImplemented, and for good once it has failed."""

    def decorate(function: Callable[..., Any]) -> F:
        @wraps(function)
        def kernel(*args: Any, **options: Any) -> Any:
            result, name = NotImplemented, function.__name__
            try:
                if name not in _failed:
                    result = function(*args, **options)
            except _LaunchError as error:
                _failed.add(name)
                message = f"the Triton kernel {name} failed, so plain torch stands in: {error}"
                warn(message, RuntimeWarning)
            return plain(*args, **options) if result is NotImplemented else result

        return cast(F, kernel)

    return decorate
