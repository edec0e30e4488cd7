"""The seed of a sampler within a kernel, and the hash that breaks ties by it."""

import triton
import triton.language as tl

from ..helpers import LAST
from ..launch import Value


@triton.jit
def read_seed(seed: Value) -> Value:
    """A seed is a number, or lies on the device so that a CUDA graph reads it at each replay."""
    if seed.dtype.is_ptr():
        seed = tl.load(seed)
    return seed.to(tl.int64)


@triton.jit
def hash31(index: Value) -> Value:
    """``layout.hash31`` of 64-bit integers."""
    index = (index + 1) * 0x2C1B3C6D & LAST
    index = (index ^ (index >> 15)) * 0x297A2D39 & LAST
    index = (index ^ (index >> 13)) * 0x45D9F3B & LAST
    return index ^ (index >> 16)
