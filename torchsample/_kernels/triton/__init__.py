"""The kernels in plain torch, and then those that Triton does better.

Only ``while`` loops run to a bound that is known at run time, since the interpreter of Triton 3.6
has no such ``range``. No program ever waits for another.
"""

from ..aten import (
    balanced_weights,
    cell_starts,
    contract,
    entry_dot,
    error_gain,
    grow_cells,
    list_pairs,
    mask_to_index,
    min_edge_length,
    neighbor_distances,
    propagate_sources,
    sample_map,
    segment_median,
    segment_topk,
    sorted_points,
)
from .assemble import degree, edge_weights, symmetrize
from .covering.bounds import tile_bounds
from .covering.in_tiles import tile_coverage
from .covering.lloyd import lloyd_step
from .covering.on_graph import COVERAGE, coverage
from .covering.repeats import repeats
from .farthest.dispatch import fps
from .gather import edge_dot, weighted_gather, weighted_scatter
from .greedy import greedy
from .kriging import *
from .morton import checked_sort, morton_sort
from .solver import fused_boundary, solve, solve_adjoint
from .wide_knn import knn

ON_HOST = False
