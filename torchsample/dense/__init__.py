"""The functions for batches of shape ``(B, N, D)``. Indices are local to their cloud.

``lengths`` ``(B,)`` says how many points of each cloud are real, from 1 to ``N``; a cloud may have
no queries or targets. The rest is padding, which is never read. Results for it are 0, and a row of
indices that runs out repeats its first. Other keyword arguments go to the flat function of the
same name.
"""

from .neighbors import ball_query, knn
from .rebuilding import build_graph, reconstruct, upsample
from .samplers import adaptive_sample, coverage_sample, fps, rabs, rags

__all__ = [
    "adaptive_sample",
    "ball_query",
    "build_graph",
    "coverage_sample",
    "fps",
    "knn",
    "rabs",
    "rags",
    "reconstruct",
    "upsample",
]
