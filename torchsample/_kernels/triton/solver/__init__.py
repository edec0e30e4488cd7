"""The solve, its adjoint and their boundary, for clouds of any size.

* ``parts`` cuts large clouds into the ranges of rows that one program takes.
* ``boundary`` finds the fixed rows, and the sample from which each row starts.
* ``storage`` has the vectors and the sums that one phase of a solve leaves for the next.
* ``matrix`` multiplies by the system's matrix, and ``steps`` is conjugate gradients.
* ``signals`` scales the values or gradients on the way in, and writes the results.
* ``phases`` is the kernel, and ``schedule`` launches it and judges the result.
"""

from .boundary import fused_boundary
from .schedule import solve, solve_adjoint

__all__ = ["fused_boundary", "solve", "solve_adjoint"]
