"""What a back end provides. Each is a module, and ``tests/kernels`` holds it to these contracts.

A kernel trusts its input: the operation above it has checked the values. Tensors "by row" follow
``perm``; all others are in the caller's order. No result depends on the number of threads.
"""

import math
from typing import Any, Protocol

import torch
from torch import Tensor

from .._core.layout import (
    CSR,
    Boundary,
    Problem,
    Quota,
    Schedule,
    SolveInfo,
    SortedPoints,
    Stopping,
)
from .kriging_interface import KrigingKernels


class Kernels(KrigingKernels, Protocol):
    ON_HOST: bool
    """Whether reading a result costs no wait for a device."""

    COVERAGE: Schedule

    def morton_sort(
        self, pos: Tensor, batch: Tensor | None, batch_size: int | None = None
    ) -> SortedPoints:
        """Sort points into rows, the clouds by rising id.

        Back ends may differ in the order within a cloud, which depends on that cloud alone, and
        in whether they list empty clouds. With ``batch_size``, none waits for the device.
        """

    def checked_sort(
        self, pos: Tensor, batch: Tensor | None, batch_size: int | None, names: tuple[str, str]
    ) -> SortedPoints:
        """``checks.check_cloud_values`` and ``morton_sort``, which a back end may fuse."""

    def sorted_points(self, csr: CSR, pos: Tensor) -> Tensor:
        """Positions by row, in new memory, as ``SortedPoints`` has them."""

    def mask_to_index(self, perm: Tensor, mask: Tensor, count: int | None = None) -> Tensor:
        """The caller's indices of the rows in ``mask``, ascending. Their ``count`` saves a wait."""

    def cell_starts(self, points: Tensor, ptr: Tensor, sizes: Tensor) -> Tensor:
        """The rows that begin a cloud or lie in another cell than the row before, and N.

        A cell is ``floor(points / size)``, with one of ``sizes`` [B] for each cloud.
        """

    def segment_median(self, values: Tensor, ptr: Tensor) -> Tensor:
        """Per cloud, the median of the positive, finite values; infinite where there are none."""

    def knn(
        self,
        x: SortedPoints,
        y: SortedPoints,
        cloud_map: Tensor,
        k: int,
        skip_self: bool = False,
        limit: float = math.inf,
        by_index: bool = False,
    ) -> Tensor:
        """For each row of ``y``, its nearest rows of ``x``: int32 [M, k], -1 where they run out.

        ``cloud_map`` names the cloud of ``x`` for each cloud of ``y``, or -1. The distance is
        ``formulas.squared_norms`` in float64 and must be below ``limit``. Ties go to the lower
        index of the caller, so back ends agree exactly. Any of them may have sorted the points.
        With ``by_index``, all points below the limit count as equally near.
        """

    def list_pairs(self, x: SortedPoints, y: SortedPoints, neighbors: Tensor) -> Tensor:
        """Turn the result of ``knn`` into pairs int64 [2, E] in the caller's numbering.

        The queries ascend, and each one's neighbours keep their order.
        """

    def neighbor_distances(self, x: Tensor, y: Tensor, index: Tensor) -> Tensor:
        """[M, k]: the squared distance from each point of ``y`` to its row of ``x[index]``.

        ``x`` and ``y`` are both float32 or both float64. Back ends agree to rounding.
        """

    def repeats(self, pos: Tensor, batch: Tensor | None) -> Tensor:
        """A mask of the points at the position of an earlier point of their cloud."""

    def fps(
        self,
        ordered: SortedPoints,
        first: Tensor | None,
        sizes: Tensor,
        counts: Tensor,
        spacing: float,
    ) -> Tensor:
        """The caller's indices of the farthest points, cloud by cloud in the order of picking.

        Each cloud begins with its row in ``first``, or its lowest index. It ends after its one of
        ``counts``, or once no point is ``spacing`` from a sample. ``sizes`` and ``counts`` are on
        the host. Distances and ties are those of ``knn``, so back ends agree exactly.
        """

    def symmetrize(self, ordered: SortedPoints, neighbors: Tensor) -> tuple[CSR, Tensor, Tensor]:
        """The graph, the direction bits of each edge, and each row's mean neighbour distance.

        The order of the edges within a row is free. Within ``asynchronous()``, a back end may
        fill the rows up to a fixed total with self-loops of direction 0.
        """

    def edge_weights(
        self,
        ordered: SortedPoints,
        csr: CSR,
        direction: Tensor,
        mean: Tensor,
        adaptive: bool,
        sigma: Tensor | None,
        scale: Tensor | None,
        dtype: torch.dtype,
    ) -> Tensor:
        """``formulas.gaussian`` to rounding, with denormal weights as 0.

        ``sigma`` [N] replaces ``formulas.natural_widths``, and ``scale`` multiplies the widths.
        """

    def balanced_weights(self, csr: CSR, steps: int, dtype: torch.dtype) -> Tensor:
        """From weights of 1, ``steps`` times divide each by the roots of its two degrees.

        The self-loops that ``symmetrize`` may add get 0. Back ends agree to rounding.
        """

    def degree(self, csr: CSR, weight: Tensor) -> Tensor:
        """The sum of each row's weights, in float64."""

    def min_edge_length(self, csr: CSR, points: Tensor) -> Tensor:
        """The length of each row's shortest edge to another row; infinite where it has none."""

    def coverage(self, csr: CSR, weight: Tensor, quota: Quota, seed: Any) -> Tensor:
        """A mask of exactly ``quota.counts`` rows in each cloud.

        The strips are those of ``plan_strips``. In the order of ``COVERAGE``, each takes the row
        with the least sum of the picks' columns of Q, ties by ``tie_hashes``.
        """

    def tile_bounds(self, ordered: SortedPoints) -> Tensor:
        """The first row of each tile of ``tiles.py``, and N. A tile lies within one cloud."""

    def tile_coverage(self, ordered: SortedPoints, counts: Tensor, seed: Any) -> Tensor:
        """A mask of exactly ``counts`` rows in each cloud, by the method of ``tiles.py``.

        The points have three columns and at least one row, and ``counts`` is on the host or on
        their device. ``seed`` is a number, or on a GPU also a tensor there. On the same tiles,
        back ends agree apart from choices that are equal to rounding.
        """

    def lloyd_step(self, csr: CSR, points: Tensor, picked: Tensor) -> Tensor:
        """Replace each row of the mask ``picked`` by the most central one of its cell.

        In each of ``CELL_HOPS`` rounds, a row without a cell joins the nearest of its neighbours'
        samples, ties to the lower row.
        """

    def greedy(
        self,
        csr: CSR,
        weight: Tensor,
        quota: Quota,
        members: Tensor | None = None,
        self_loops: bool = True,
    ) -> Tensor:
        """A mask of the rows that RAGS picks in each segment of ``members``, or of all rows.

        Edges between segments are dropped, and with ``self_loops`` still count in the degrees.
        Back ends agree exactly, apart from scores that are equal to rounding.
        """

    def error_gain(
        self, csr: CSR, weight: Tensor, degree: Tensor, picked: Tensor, error: Tensor
    ) -> Tensor:
        """A distinct int64 for each free row, by its gain with local maxima favoured; else -1.

        ``error`` [N, C] is by row. Correcting a point is taken to move each free neighbour by
        ``PULL`` times the edge's share of that neighbour's degree.
        """

    def segment_topk(self, ptr: Tensor, ranks: Tensor, counts: Tensor) -> Tensor:
        """A mask of the ``counts`` highest ranks in each cloud. ``counts`` is on the host."""

    def weighted_gather(self, x: Tensor, index: Tensor, weight: Tensor) -> Tensor:
        """[M, C]: the sum over j of ``weight[i, j] * x[index[i, j]]``, in the type of ``x``.

        A term of weight 0 is left out, so it cannot spread a NaN or an infinity.
        """

    def weighted_scatter(
        self, gradient: Tensor, index: Tensor, weight: Tensor, rows: int
    ) -> Tensor:
        """[rows, C]: the adjoint of ``weighted_gather``, summed in a fixed order."""

    def entry_dot(self, y: Tensor, index: Tensor, x: Tensor) -> Tensor:
        """[M, k]: ``y[i] . x[index[i, j]]``, from two float32 or two float64 matrices.

        A term whose ``y`` is 0 is left out, so a NaN in an unused channel spoils no gradient.
        """

    def sample_map(self, csr: CSR, index: Tensor) -> tuple[Tensor, Tensor]:
        """For each row its place in ``index``, or -1; and for each cloud its distinct samples.

        ``index`` lies in range, but may repeat.
        """

    def grow_cells(
        self, csr: CSR, weight: Tensor, sample_of_row: Tensor, hops: int | None
    ) -> Tensor:
        """Give each row a sample of the fewest positive edges away, or -1 where none reaches it.

        Hop by hop, a row joins the cell across its heaviest edge, ties to the lower sample, so back
        ends agree exactly. With ``hops``, go that far and never wait.
        """

    def contract(
        self, csr: CSR, weight: Tensor, sample_of_row: Tensor, cell: Tensor, samples: int
    ) -> tuple[CSR, Tensor, Tensor]:
        """The graph of the cells, its weights, and the place of each edge in sorted order.

        The samples keep the order of their rows, and the clouds of ``csr``. Two are joined if an
        edge joins their cells, by the mean weight of those edges. A row's edges ascend by sample.
        Within ``asynchronous()``, a back end may end the rows with self-loops of weight 0.
        """

    def propagate_sources(
        self,
        csr: CSR,
        weight: Tensor,
        degree: Tensor,
        sample_of_row: Tensor,
        floor: float | None,
        hops: int | None,
    ) -> Tensor:
        """Give each row a sample of the fewest hops away, or -1 where none reaches it.

        Without a ``floor``, every positive weight carries. With one, an edge under ``WEAK_EDGE``
        of a row's degree carries nothing to it, nor does any edge to a row whose degree is under
        ``floor`` times its cloud's largest. With ``hops``, go that far and never wait.
        """

    def fused_boundary(
        self,
        csr: CSR,
        weight: Tensor,
        index: Tensor,
        pos: Tensor | None,
        confidence: Tensor | None,
        floor: float | None = None,
    ) -> tuple[Boundary, Tensor, Tensor] | None:
        """The result of the operation ``anchor``, and whether its input was sound; or None.

        With None, that operation puts the result together from the two kernels above.
        """

    def solve(
        self, problem: Problem, weight: Tensor, values: Tensor, order: int, stopping: Stopping
    ) -> tuple[Tensor, SolveInfo]:
        """Extend ``values`` [S, C] to x [N, C].

        Converged means that the rule of ``tolerances`` accepts every cloud. A back end without the
        factor names the other clouds in ``unsolved``, or within ``asynchronous()`` makes them NaN.
        With a ``tol`` of 0, all take ``max_iter`` steps of conjugate gradients with the degrees as
        preconditioner, and nothing waits; the CPU's kernel then takes no confidence.
        """

    def solve_adjoint(
        self,
        problem: Problem,
        weight: Tensor,
        gradient: Tensor,
        order: int,
        stopping: Stopping,
        multipliers: bool = True,
    ) -> tuple[Tensor, Tensor, SolveInfo]:
        """The gradient of the values [S, C] and lambda [N, C], from that of x [N, C].

        Without ``multipliers``, lambda has no rows. All else is as in ``solve``.
        """

    def edge_dot(self, csr: CSR, a: Tensor, b: Tensor) -> Tensor:
        """(a_i - a_j) . (b_i - b_j) for each edge, from two [N, C]."""
