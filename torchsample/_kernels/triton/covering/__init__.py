"""The kernels of coverage sampling: along a graph, in tiles without one, and what both need."""
