"""How the kernels are launched, and what happens where one cannot be."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
import triton.language as tl

from ..fallbacks import report_fallback

F = TypeVar("F", bound=Callable[..., Any])


Value = tl.tensor  # In a signature, an argument that is known at run time only.
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
ALL_REGISTERS = 255
_failed: dict[str, str] = {}  # For each kernel that has failed, what the user is told.


class Unsupported(Exception):
    """A kernel does not serve this input. The text says why, as in "k is above 64".

    The user is warned once for each text, so it names the limit and not the input's size.
    """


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
    """Use ``plain`` where the function raises Unsupported, and for good once it has failed.

    Either is reported. For an input that is merely empty, the function calls ``plain`` itself.
    """

    def decorate(function: Callable[..., Any]) -> F:
        name = function.__name__

        @wraps(function)
        def kernel(*args: Any, **options: Any) -> Any:
            message = _failed.get(name)
            if message is None:
                try:
                    return function(*args, **options)
                except Unsupported as reason:
                    message = f"plain torch stands in for the faster kernel {name}: {reason}"
                except _LaunchError as error:
                    message = f"the Triton kernel {name} failed, so plain torch stands in: {error}"
                    _failed[name] = message
            report_fallback(message)
            return plain(*args, **options)

        return cast(F, kernel)

    return decorate
