"""The CPU's solvers of the Dirichlet problem. Begin with ``dispatch``, which chooses among them.

* ``boundary`` finds the sample that each point starts from.
* ``hitting_time`` tells the easy clouds from the hard ones.
* ``sor`` and ``jacobi_cg`` are the quick solvers of easy clouds, at order 1 and at order 2.
* ``pcg`` solves a hard ``cloud`` with the factor of ``cholesky``, after ``faint_groups``.
* ``buffers``, ``rows`` and ``tasks`` hold what the solvers share.
"""
