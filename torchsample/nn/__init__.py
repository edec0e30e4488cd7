"""Modules: a function's options go to the constructor, and its tensors to ``forward``."""

from .graphs import Interpolators, KNNGraph, LowPass
from .pooling import GLRReconstruction, GLRUnpool, Pooled, SamplePool
from .samplers import RABS, RAGS, CoverageSample

__all__ = [
    "RABS",
    "RAGS",
    "CoverageSample",
    "GLRReconstruction",
    "GLRUnpool",
    "Interpolators",
    "KNNGraph",
    "LowPass",
    "Pooled",
    "SamplePool",
]
