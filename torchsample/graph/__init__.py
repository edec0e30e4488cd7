"""Neighbour search, weights, the graph and its filters."""

from . import collate  # noqa: F401  It registers itself.
from .balls import radius, radius_graph
from .build import build_graph
from .filters import hops, interpolators, low_pass
from .graph import Graph
from .neighbors import knn, knn_graph, knn_table, nearest
from .voxels import voxel_grid

__all__ = [
    "Graph",
    "build_graph",
    "hops",
    "interpolators",
    "knn",
    "knn_graph",
    "knn_table",
    "low_pass",
    "nearest",
    "radius",
    "radius_graph",
    "voxel_grid",
]
