"""A learned reconstruction that follows a guide.

``surface`` describes each point, ``pairs`` compares two points, ``networks`` turns the comparisons
into weights, and ``module`` checks the arguments and solves. Within, the points are on the last
axis of every tensor, since a CPU is slow along an axis as short as that of the coordinates.
"""

from .module import GuidedReconstruction

__all__ = ["GuidedReconstruction"]
