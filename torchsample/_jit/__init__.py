"""Tools for numba kernels: compiling, vectors, threads and a heap."""
