"""Kernels that do in one launch what takes many operations of torch, which saves the host's time.

Only Triton has its own. The CPU takes those of plain torch. The rules of ``interface`` hold here.
"""

import math
from typing import NamedTuple, Protocol

from torch import Tensor

from .._core.layout import CSR, SortedPoints

SMALL_CLOUD = 4096  # Up to so many points, a cloud needs no sort and no tree.
NO_HOLE = (-1.0, -1.0)


class Spans(NamedTuple):
    """Clouds that follow one another, as the caller holds them. Their values are not checked."""

    points: Tensor  # Padded as [B, N, D], or flat as [N, D].
    bounds: (
        Tensor | None
    )  # int64 [B]: the lengths of padded clouds or None, or the flat ones' ends.

    @property
    def is_flat(self) -> bool:
        return self.points.ndim == 2

    @property
    def clouds(self) -> int:
        return len(self.points if self.bounds is None else self.bounds)


class Rule(NamedTuple):
    """Which ``k`` of its hits a query keeps.

    A *hit* is a point of the query's cloud whose squared distance is below ``limit``, and does not
    lie between the two numbers of ``hole``. With ``keep`` ``"nearest"``, the hits are ranked by
    distance, and with ``"first"`` by index, or by ``priority`` if there is one. ``"spread"`` takes
    of c > k hits those at the places ``i * c // k`` by distance. Ties go to the lower index.
    """

    k: int
    keep: str = "nearest"
    limit: float = math.inf
    hole: tuple[float, float] = NO_HOLE
    priority: Tensor | None = None  # int64 [N]: a permutation, for flat clouds.


class Scanned(NamedTuple):
    # int64: within the cloud if that is padded, and otherwise among all points.
    index: Tensor  # type: ignore[assignment]
    squares: Tensor | None
    sound: Tensor  # Some flags, which are all true if the positions and the bounds are valid.


class FusedKernels(Protocol):
    def scan(self, x: Spans, y: Spans, rule: Rule, skips_same: bool) -> Scanned | None:
        """Compare each query of ``y`` with all of its cloud, or return None to ask for a tree.

        There are points and queries, of one floating type. The tables have a row of ``k`` for each
        query. A short row ends in -1, or for flat clouds in ``~start`` of the query's cloud, with
        infinite squares. ``"first"`` may give no squares. What is not finite is never a hit.
        Nor, with ``skips_same``, is the point of flat clouds that has the query's own index.
        """

    def scan_farthest(
        self, x: Spans, largest: int, count: int, new_ends: Tensor | None = None,
        usable: Tensor | None = None, start: Tensor | None = None, distinct: bool = False,
    ) -> Scanned | None:  # fmt: skip
        """Pick farthest points as the extensions do, or return None to ask for a tree.

        Padded clouds get ``count`` each, and -1 beyond their length. Flat ones get ``count`` in
        all, which end at ``new_ends``. The first pick is ``start`` [B] modulo the cloud's size, or
        else 0. Later picks are ``usable`` [B, N], and the first usable point repeats once all
        distances are 0, unless the picks are ``distinct`` as those of ``fps``. No cloud has more
        than ``largest`` points.
        """

    def scan_cylinders(
        self, x: Tensor, y: Tensor, rotation: Tensor, k: int, low: float, high: float, limit: float
    ) -> Tensor:
        """The ``k`` lowest indices of ``x`` [B, N, 3] in each cylinder, as [B, M, k] padded by -1.

        With p = (point - query) @ ``rotation`` [B, M, 3, 3], a point is inside if
        ``low`` < p₀ < ``high`` and p₁² + p₂² < ``limit``. All is computed in the points' type.
        """

    def list_table(self, x: SortedPoints, y: SortedPoints, neighbors: Tensor, k: int) -> Tensor:
        """Turn the result of ``knn`` into int64 [M, k] in the caller's numbering, padded by -1."""

    def swap_repeats(
        self, pos: Tensor, layout: CSR | SortedPoints, picked: Tensor, largest: int
    ) -> Tensor:
        """Turn the mask ``picked`` by row into one by point that holds no position twice.

        In each cloud, picks that repeat an earlier pick give way to positions without a pick, for
        as long as there are any. These are taken at even steps along the rows. No cloud has more
        than ``largest`` points, and nothing waits.
        """

    def mark_winners(self, x: Tensor, cell: Tensor, maximum: Tensor) -> Tensor:
        """A mask of the entries of ``x`` [N, C] that are NaN, or the ``maximum`` of their cell."""

    def share_among_winners(self, gradient: Tensor, cell: Tensor, winners: Tensor) -> Tensor:
        """[N, C]: each cell's ``gradient``, in equal shares at its ``winners``, and else 0."""
