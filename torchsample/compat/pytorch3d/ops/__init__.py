"""The searches, the sampler and the gathers of ``pytorch3d.ops``."""

from functools import partial

from .._missing import refuse
from . import utils
from .ball_query import ball_query
from .knn import knn_gather, knn_points
from .sample_farthest_points import sample_farthest_points

__all__ = ["ball_query", "knn_gather", "knn_points", "sample_farthest_points", "utils"]
__getattr__ = partial(refuse, "pytorch3d.ops")
