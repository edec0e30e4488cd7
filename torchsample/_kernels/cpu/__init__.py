"""Every kernel in numba, for CPU tensors."""

from .adaptive import error_gain, segment_topk
from .assemble import degree, edge_weights, min_edge_length, symmetrize
from .blocks import cell_starts, segment_median
from .cells import contract, grow_cells
from .coverage import COVERAGE, coverage
from .entry_dot import entry_dot
from .fps import fps
from .gather import weighted_gather, weighted_scatter
from .kriging import *
from .lloyd import lloyd_step
from .morton import checked_sort, mask_to_index, morton_sort, sorted_points
from .rags.balance import balanced_weights
from .rags.greedy import greedy
from .repeats import repeats
from .search.dispatch import knn
from .search.distances import neighbor_distances
from .search.pairs import list_pairs
from .solvers.boundary import fused_boundary, propagate_sources, sample_map
from .solvers.dispatch import solve, solve_adjoint
from .solvers.edge_dot import edge_dot
from .tile_coverage import tile_bounds, tile_coverage

ON_HOST = True
