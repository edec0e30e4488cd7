"""Tools for numba kernels: compiling, vectors, threads and a heap."""

from numba.core.compiler_lock import global_compiler_lock

from .._core.forks import guard_forks

guard_forks(global_compiler_lock)  # Another thread may be compiling or loading a kernel.
