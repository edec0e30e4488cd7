"""The kernels in numba, for CPU tensors."""

from .anchors import reach
from .assemble import degrees, shortest_edges, slot_points, symmetrise, weigh
from .centres import recentre
from .cover import cover
from .curve import arrange, chosen_points
from .greedy import greedy
from .peaks import leaders, priorities
from .search import search
from .solve import edge_products, extend, pull_back

__all__ = [
    "arrange",
    "chosen_points",
    "cover",
    "degrees",
    "edge_products",
    "extend",
    "greedy",
    "leaders",
    "priorities",
    "pull_back",
    "reach",
    "recentre",
    "search",
    "shortest_edges",
    "slot_points",
    "symmetrise",
    "weigh",
]
