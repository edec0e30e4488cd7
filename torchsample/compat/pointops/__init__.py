"""Stands in for Pointcept's ``pointops``.

Clouds are flat, with positions (N, 3) and features (N, C). An ``offset`` holds the end of each
cloud. Indices are int32 among all points, and -1 is padding.
"""

from .attention import aggregation, attention_fusion_step, attention_relation_step, subtraction
from .grouping import grouping, grouping2
from .interpolation import interpolation, interpolation2
from .query import ball_query, knn_query, random_ball_query
from .sampling import farthest_point_sampling
from .utils import (
    ball_query_and_group,
    batch2offset,
    knn_query_and_group,
    offset2batch,
    query_and_group,
)

__all__ = [
    "aggregation",
    "attention_fusion_step",
    "attention_relation_step",
    "ball_query",
    "ball_query_and_group",
    "batch2offset",
    "farthest_point_sampling",
    "grouping",
    "grouping2",
    "interpolation",
    "interpolation2",
    "knn_query",
    "knn_query_and_group",
    "offset2batch",
    "query_and_group",
    "random_ball_query",
    "subtraction",
]
