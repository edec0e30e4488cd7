"""Stands in for ``chamfer3D``, the Python package around ``chamfer_3D``."""

from . import dist_chamfer_3D

__all__ = ["dist_chamfer_3D"]
