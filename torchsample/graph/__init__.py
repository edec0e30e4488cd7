"""Neighbour search, weights, the graph and its filters."""

from . import collate  # noqa: F401  It registers itself.
from .build import build_graph
from .filters import hops, interpolators, low_pass
from .graph import Graph
from .neighbors import knn, knn_graph, radius

__all__ = [
    "Graph",
    "build_graph",
    "hops",
    "interpolators",
    "knn",
    "knn_graph",
    "low_pass",
    "radius",
]
