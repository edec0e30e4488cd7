"""The points within a radius."""

from torch import Tensor

from ..._arguments import checked_count
from ..._searches import find_in_ball
from .._lengths import NAMES, checked_pair
from .knn import _KNN, compute_offsets
from .utils import masked_gather


def ball_query(
    p1: Tensor,
    p2: Tensor,
    lengths1: Tensor | None = None,
    lengths2: Tensor | None = None,
    K: int = 500,
    radius: float = 0.2,
    return_nn: bool = True,
    skip_points_outside_cube: bool = False,
) -> _KNN:
    """Find, for each point of ``p1``, the ``K`` lowest indices of ``p2`` within ``radius``.

    The distances are squared and differentiable. Padding is -1 in the indices, and otherwise 0.
    ``skip_points_outside_cube`` only changes the extension's speed.
    """
    clouds = checked_pair(p1, p2, lengths1, lengths2)
    index = find_in_ball(*clouds, radius, checked_count(K, "K"), NAMES)
    found = masked_gather(p2, index)
    squares = compute_offsets(p1, found, index).square().sum(3)
    return _KNN(squares, index, found if return_nn else None)
