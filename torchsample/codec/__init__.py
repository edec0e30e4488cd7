"""Colour coding for voxelised clouds whose geometry is known at both ends.

What a decoder computes is part of the stream's format, and so it is kept here, apart
from the samplers and the solver that are free to change. It uses integers, or the basic
operations of IEEE doubles one at a time in a fixed order, so every machine agrees.
"""

from .api import decode, encode

__all__ = ["decode", "encode"]
