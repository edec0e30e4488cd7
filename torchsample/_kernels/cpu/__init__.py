"""The kernels in numba, for CPU tensors."""

from .anchors import reach
from .assemble import degrees, shortest_edges, slot_points, symmetrise, weigh
from .curve import arrange, chosen_points
from .greedy import greedy
from .search import search
from .solve import edge_products, extend, pull_back

__all__ = [
    "arrange",
    "chosen_points",
    "degrees",
    "edge_products",
    "extend",
    "greedy",
    "pull_back",
    "reach",
    "search",
    "shortest_edges",
    "slot_points",
    "symmetrise",
    "weigh",
]
