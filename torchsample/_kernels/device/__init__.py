"""The kernels in plain torch operations, for tensors on any device."""

from .assemble import degrees, shortest_edges, symmetrise, weigh
from .centres import recentre
from .cover import cover
from .curve import arrange, slot_points
from .greedy import greedy
from .peaks import leaders, priorities
from .search import search
from .segments import chosen_points
from .solve import edge_products, extend, pull_back, reach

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
