"""Every kernel in plain torch operations: for any device, and the fallback of the others."""

from .adaptive import error_gain, segment_topk
from .assemble import balanced_weights, degree, edge_weights, min_edge_length, symmetrize
from .blocks import cell_starts, segment_median
from .boundary import fused_boundary, propagate_sources, sample_map
from .cells import contract, grow_cells
from .coverage import COVERAGE, coverage
from .distances import neighbor_distances
from .fps import fps
from .gather import entry_dot, weighted_gather, weighted_scatter
from .greedy import greedy
from .knn import knn, list_pairs
from .kriging import *
from .lloyd import lloyd_step
from .morton import checked_sort, mask_to_index, morton_sort, sorted_points
from .repeats import repeats
from .solve import edge_dot, solve, solve_adjoint
from .tile_coverage import tile_bounds, tile_coverage

ON_HOST = False
