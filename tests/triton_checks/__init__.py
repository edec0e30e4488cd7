"""Checks of the Triton kernels that need no GPU; `make test-triton` runs them."""
