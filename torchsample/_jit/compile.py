"""How kernels are compiled, and how tensors reach them."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

import numba
import numpy as np
import torch
from numba.core.registry import CPUDispatcher
from torch import Tensor

from .._core.layout import Array as Array
from .._core.views import view_as_array
from .cache import CHECKS_INDICES, KernelCache
from .pipeline import HelperCompiler, KernelCompiler

_njit: Any = numba.njit
# In a kernel, int64(0) is no literal, for which numba would compile a helper once more.
int64: Callable[[Any], int] = cast(Any, np.int64)

# Kernels allocate nothing: NumPy does, in huge pages. So they can do without numba's
# reference counts, which would otherwise be updated on each call of a helper.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "boundscheck": CHECKS_INDICES,
}
_HELPER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": HelperCompiler}


class _Kernel(CPUDispatcher):
    """A kernel that other kernels call as a helper, which needs no wrapper and no machine code."""

    @cached_property
    def _as_helper(self) -> Any:
        return helper(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        return self._as_helper._numba_type_


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk where possible."""
    options = {**_OPTIONS, "nopython": True}
    compiled: Any = _Kernel(function, targetoptions=options, pipeline_class=KernelCompiler)
    with suppress(RuntimeError, OSError):  # There is no source file.
        compiled._cache = KernelCache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call; it is cached as part of them."""
    return _njit(**_HELPER_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper for inner loops, which is always inlined."""
    return _njit(forceinline=True, **_HELPER_OPTIONS)(function)


def array(tensor: Tensor) -> Array:
    """Return the memory of a CPU tensor, made contiguous."""
    return np.ascontiguousarray(view_as_array(tensor))


def unsigned(tensor: Tensor) -> Array:
    """View int32 indices as uint32, which spares numba its test for negative ones."""
    return array(tensor).view(np.uint32)


def coordinates(pos: Tensor) -> Array:
    """Return positions with at least three columns, in float32 if that holds them exactly."""
    values = view_as_array(pos.float() if pos.dtype == torch.bfloat16 else pos)
    if values.shape[1] < 3:
        values = np.pad(values, ((0, 0), (0, 3 - values.shape[1])))
    return np.ascontiguousarray(values, np.result_type(values, np.float32))


def aligned(count: int, dtype: Any) -> Array:
    """Allocate an array that starts on a cache line, so that no vector straddles two."""
    size = np.dtype(dtype).itemsize
    block = np.empty(count + 64 // size, dtype)
    start = -block.__array_interface__["data"][0] % 64 // size
    return block[start : start + count]


def aligned_rows(rows: int, columns: int, dtype: Any) -> Array:
    return aligned(rows * columns, dtype).reshape(rows, columns)
