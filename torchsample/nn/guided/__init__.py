"""A learned reconstruction that follows a guide.

``surface`` describes each point, ``pairs`` compares two points, ``networks`` turns the comparisons
into weights, and ``module`` checks the arguments and solves. The networks and their features keep
the points on the last axis, since a CPU is slow when that axis is as short as the coordinates'.
"""

from .module import GuidedReconstruction

__all__ = ["GuidedReconstruction"]
