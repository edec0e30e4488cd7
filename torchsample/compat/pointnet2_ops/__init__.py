"""Stands in for ``pointnet2_ops``, the extension of PointNet++.

Positions are (B, N, 3), features are (B, C, N), and indices are int32 within their cloud.
"""

from . import _ext, pointnet2_modules, pointnet2_utils

__all__ = ["_ext", "pointnet2_modules", "pointnet2_utils"]
__version__ = "3.0.0"
