"""The CPU's solvers of the Dirichlet problem. ``dispatch`` chooses one for each cloud."""
