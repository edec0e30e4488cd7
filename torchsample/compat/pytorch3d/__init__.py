"""Stands in for the point cloud searches of PyTorch3D, and for its Chamfer distance.

Clouds are (B, P, D), the queries come first, and indices are int64 within their cloud.
"""

from functools import partial

from . import loss, ops
from ._missing import refuse

__all__ = ["loss", "ops"]
__version__ = "0.7.8"
__getattr__ = partial(refuse, "pytorch3d")
