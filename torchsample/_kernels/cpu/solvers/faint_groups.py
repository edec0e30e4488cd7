"""Make a cloud solvable in float64 whatever its weights are.

Take a group of points without a fixed one, and call the weight of all that leaves it its ties.
Read as an electrical network, no more current passes through the group than its ties carry. So
the ends of an inner edge differ by at most the ties over that edge's weight, times the range.

Where that is next to nothing, the edge's weight no longer matters to the solution, but its
rounding errors drown the ties. Such an edge is capped at ``MAX_WEIGHT_OVER_TIES`` times the ties,
and its ends get the very same result, so that no derivative multiplies noise by its true weight.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._jit.compile import Array, inline, kernel
from ...tolerances import MAX_UNCAPPED_SPREAD, MAX_WEIGHT_OVER_TIES
from .cloud import Cloud, Poll

_SLICE = 2**20  # Edges between two chances for Ctrl-C.
_MAX_MAGNITUDE = 1e100  # Weights beyond this, or its reciprocal, are scaled toward 1.


class Merged(NamedTuple):
    """The rows that take the result of another row."""

    rows: Array
    leaders: Array


@inline
def _find_root(parent: Array, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _join(one: Array, other: Array, parent: Array, held: Array) -> None:
    """Unite the groups at the ends of each edge, or hold both if one of them is held."""
    for edge in range(len(one)):
        a = _find_root(parent, one[edge])
        b = _find_root(parent, other[edge])
        if held[a] or held[b]:
            held[a] = held[b] = True
        else:
            parent[max(a, b)] = min(a, b)


@kernel
def _point_at_roots(parent: Array) -> None:
    for node in range(len(parent)):  # A parent always comes before its child.
        parent[node] = parent[parent[node]]


def _find_groups(one: Array, other: Array, held: Array, poll: Poll) -> Array:
    """Join along the edges in turn, and return each node's group. A held group stops growing."""
    parent = np.arange(len(held))
    for first in range(0, len(one), _SLICE):
        poll(0.0)
        _join(one[first : first + _SLICE], other[first : first + _SLICE], parent, held)
    _point_at_roots(parent)
    return parent


def _group_by_bottleneck(cloud: Cloud, row: Array, col: Array, poll: Poll) -> Array:
    """Grow groups along ever lighter edges, each until it meets a path to a sample.

    This is Kruskal's algorithm. A confidence is an edge to one more node, which is held.
    """
    ground = len(cloud.fixed)
    edges = np.flatnonzero((row < col) & (cloud.weight > 0))
    soft = np.flatnonzero(cloud.confidence)
    one = np.append(row[edges], soft)
    other = np.append(col[edges], np.full(len(soft), ground))
    # The order of the exponents is close enough, and 16 bits are sorted in linear time.
    exponent = np.frexp(np.append(cloud.weight[edges], cloud.confidence[soft]))[1]
    order = np.argsort(-exponent.astype(np.int16), kind="stable")
    return _find_groups(one[order], other[order], np.append(cloud.fixed, True), poll)[:ground]


def _least_positive(values: Array) -> float:
    least = float(values.min(initial=np.inf))
    return least if least > 0 else float(values.min(initial=np.inf, where=values > 0))


def cap_faint_groups(cloud: Cloud, poll: Poll) -> tuple[Cloud, Merged]:
    """Return the cloud with capped weights in float64, or as it is if its weights are moderate."""
    size = len(cloud.fixed)
    least = min(_least_positive(cloud.weight), _least_positive(cloud.confidence))
    total = float(cloud.degree.sum())
    moderate = least > 1 / _MAX_MAGNITUDE and total < _MAX_MAGNITUDE
    if total == 0 or (moderate and total <= least * MAX_UNCAPPED_SPREAD):
        return cloud, Merged(np.empty(0, np.int64), np.empty(0, np.int64))

    middle = (math.frexp(least)[1] + math.frexp(total)[1]) // 2
    gain = 2.0 ** min(-middle, 1000)
    weight = cloud.weight.astype(np.float64) * gain
    cloud = cloud._replace(weight=weight, confidence=cloud.confidence * gain, gain=gain)
    row = np.repeat(np.arange(size), np.diff(cloud.rowptr))
    col = cloud.col.astype(np.int64) - cloud.start
    group = _group_by_bottleneck(cloud, row, col, poll)

    own_group = group[row]
    inner = own_group == group[col]
    ties = np.bincount(own_group, np.where(inner, 0.0, weight), size)
    if len(cloud.confidence):
        ties += np.bincount(group, cloud.confidence, size)
    cap = (MAX_WEIGHT_OVER_TIES * ties)[own_group]
    capped = np.flatnonzero(inner & (weight > cap) & (row != col))
    weight[capped] = cap[capped]

    leader = _find_groups(row[capped], col[capped], np.zeros(size, bool), poll)
    followers = np.flatnonzero(leader != np.arange(size))
    degree = np.bincount(row, weight, size)
    return cloud._replace(degree=degree), Merged(followers, leader[followers])
