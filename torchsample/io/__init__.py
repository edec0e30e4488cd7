"""Read and write point clouds."""

from .cloud import PointCloud
from .formats import read, write

__all__ = ["PointCloud", "read", "write"]
