"""Stands in for the compiled part of ``pointnet2``, which VoteNet, 3DETR and GraspNet build.

The other modules of that package are each model's own.
"""

from . import _ext

__all__ = ["_ext"]
