"""How the kernels are launched, and what happens where one cannot be."""

import os
import sys
import time
import traceback
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
import triton.language as tl

from ..fallbacks import report_fallback

F = TypeVar("F", bound=Callable[..., Any])


Value = tl.tensor  # In a signature, an argument that is known at run time only.
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
ALL_REGISTERS = 255
_failed: dict[str, str] = {}  # For each kernel that has failed, what the user is told.
_ALL_KERNELS = ""  # Its entry in `_failed` holds for every kernel.
_launched: set[int] = set()  # The kernels that have run.
_COMPILING_SECONDS = 0.5  # A first launch that takes longer has not come from Triton's cache.


class Unsupported(Exception):
    """A kernel does not serve this input. The text says why, as in "k is above 64".

    The user is warned once for each text, so it names the limit and not the input's size.
    """


class _LaunchError(Exception):
    """A kernel cannot be compiled or loaded on this machine."""


@cache
def _announce_compiling() -> None:
    print(
        "torchsample: compiling kernels for this GPU; Triton caches them for later runs",
        file=sys.stderr,
        flush=True,
    )


def _note_failure(name: str, error: _LaunchError) -> str:
    """Give up on a kernel, or on all if Triton has failed to build its module in C."""
    frames = traceback.extract_tb(getattr(error.__cause__, "__traceback__", None))
    is_building = any(Path(frame.filename).match("runtime/build.py") for frame in frames)
    if is_building or "C compiler" in str(error):
        name = _ALL_KERNELS
        _failed[name] = (
            "plain torch stands in for all the faster GPU kernels: Triton needs a C compiler and "
            f"Python.h, as from the packages gcc and python3-dev ({error})"
        )
    else:
        _failed[name] = f"the Triton kernel {name} failed, so plain torch stands in: {error}"
    return _failed[name]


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
    start = time.perf_counter()
    try:
        with torch.cuda.device_of(args[0]):
            kernel[grid](*args, **constants, num_warps=warps, enable_fp_fusion=False)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        raise _LaunchError(f"{type(error).__name__}: {error}") from error
    if id(kernel) not in _launched and not INTERPRETED:
        _launched.add(id(kernel))
        if time.perf_counter() - start > _COMPILING_SECONDS:
            _announce_compiling()


def falls_back_on(plain: F) -> Callable[[Callable[..., Any]], F]:
    """Use ``plain`` where the function raises Unsupported, and for good once it has failed.

    Either is reported. For an input that is merely empty, the function calls ``plain`` itself.
    """

    def decorate(function: Callable[..., Any]) -> F:
        name = function.__name__

        @wraps(function)
        def kernel(*args: Any, **options: Any) -> Any:
            message = _failed.get(name) or _failed.get(_ALL_KERNELS)
            if message is None:
                try:
                    return function(*args, **options)
                except Unsupported as reason:
                    message = f"plain torch stands in for the faster kernel {name}: {reason}"
                except _LaunchError as error:
                    message = _note_failure(name, error)
            report_fallback(message)
            return plain(*args, **options)

        return cast(F, kernel)

    return decorate
