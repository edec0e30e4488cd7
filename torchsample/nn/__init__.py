"""Modules: a function's options go to the constructor, and its tensors to ``forward``."""

from .graphs import Interpolators, KNNGraph, LowPass
from .guided import GuidedReconstruction
from .pooling import GLRReconstruction, GLRUnpool, KNNUnpool, Pooled, SamplePool
from .propagation import LabelPropagation, NeumannReconstruction
from .samplers import FPS, RABS, RAGS, CoverageSample

__all__ = [
    "FPS",
    "RABS",
    "RAGS",
    "CoverageSample",
    "GLRReconstruction",
    "GLRUnpool",
    "GuidedReconstruction",
    "Interpolators",
    "KNNGraph",
    "KNNUnpool",
    "LabelPropagation",
    "LowPass",
    "NeumannReconstruction",
    "Pooled",
    "SamplePool",
]
