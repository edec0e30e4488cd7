"""The data layout that all back ends share.

Points are sorted into *rows*: cloud after cloud, and along a Morton curve within each.
Neighbours in space are then neighbours in memory, and a cloud is a range of rows.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]


class SortedPoints(NamedTuple):
    perm: Tensor  # int64 [N]: the caller's index of each row.
    ptr: Tensor  # int64 [B + 1]: the rows of each cloud; a cloud may be empty.
    points: Tensor  # float64 [N, max(D, 3)], by row, padded with zeros.
    tree: Any = None  # What the back end that sorted them keeps for its own searches.


class MortonKeys(NamedTuple):
    """The ``tree`` of plain torch. Rows that share a key are sorted again in their own box."""

    levels: list[Tensor]  # int64 [N] each: the keys by row, from each sorting.


class CSR(NamedTuple):
    """A symmetric graph in compressed rows. Columns are not sorted."""

    perm: Tensor  # As in SortedPoints.
    ptr: Tensor
    rowptr: Tensor  # int64 [N + 1]
    col: Tensor  # int32 [E]


class WeightedCSR(NamedTuple):
    csr: CSR
    weight: Tensor  # [E], equal in both directions of an edge.


class Quota(NamedTuple):
    """What a sampler is to pick in each segment of rows. All three are on the host."""

    ptr: Tensor  # int64 [B + 1]
    counts: Tensor  # int64 [B]
    hops: Tensor  # int64 [B]: the paper's p.


class Schedule(NamedTuple):
    """The order in which a back end's coverage sampling picks."""

    strip: int  # The most rows in a strip.
    passes: int | None  # Over the strips, pick by pick. None: one pick in all strips at once.
    # Within a pass, whether a strip sees only its own picks. Ties then go by a hash of the row.
    apart: bool = False
    caps_rows: bool = False  # Whether it cuts the rows of a crowd of duplicates by itself.


class Boundary(NamedTuple):
    """How the samples hold each row in a solve."""

    source: Tensor  # int64 [N]: a sample's place in `index`; -1 for the cloud's mean.
    fixed: Tensor  # bool [N]: takes its source's value. Others only start from it.
    sampled: Tensor  # bool [N]: is a sample, and its confidence is not 0.


class Problem(NamedTuple):
    """A Dirichlet problem, apart from its weights and its values."""

    csr: CSR
    boundary: Boundary
    degree: Tensor  # float64 [N]
    samples: Tensor  # int64 [S]: the caller's `index`.
    confidence: Tensor | None = None  # float64 [N]; 0 but at samples that are not fixed.

    def pack(self) -> list[Tensor]:
        """Exported programs store this order."""
        return [*self.csr, *self.boundary, self.degree, self.samples]

    @staticmethod
    def unpack(tensors: list[Tensor], confidence: Tensor | None = None) -> "Problem":
        """``confidence`` [S] is by sample."""
        perm, ptr, rowptr, col, source, fixed, sampled, degree, samples = tensors
        csr = CSR(perm, ptr, rowptr, col)
        if confidence is not None:
            confidence = confidence.double()[source].where(sampled & ~fixed, 0.0)
        return Problem(csr, Boundary(source, fixed, sampled), degree, samples, confidence)


class Stopping(NamedTuple):
    """When a solve ends."""

    tol: float
    max_iter: int


class SolveInfo(NamedTuple):
    """How a solve went, in the worst of its clouds and channels."""

    converged: bool
    iterations: int
    residual: float  # The least `tol` that would accept the result; NaN if nothing was checked.
    finite: bool = True  # False if what was given is known not to be.
    unsolved: Tensor | None = None  # bool [N] by row: the clouds that the CPU should solve again.


def hash31(index: Any) -> Any:
    """A fixed bijection of [0, 2**31) on int64 tensors or arrays, to break ties."""
    mask = 2**31 - 1
    index = ((index + 1) * 0x2C1B3C6D) & mask
    index = ((index ^ (index >> 15)) * 0x297A2D39) & mask
    index = ((index ^ (index >> 13)) * 0x45D9F3B) & mask
    return index ^ (index >> 16)


def split_ranges(ptr: Array, size: int) -> tuple[Array, Array]:
    """Cut each range of ``ptr`` into even parts of up to ``size``: their bounds and ranges."""
    lengths = np.diff(ptr)
    parts = -(-lengths // size)
    owner = np.repeat(np.arange(len(parts)), parts)
    number = np.arange(len(owner)) - (np.cumsum(parts) - parts)[owner]
    return np.append(ptr[owner] + lengths[owner] * number // parts[owner], ptr[-1]), owner


def plan_strips(ptr: Array, counts: Array, size: int) -> tuple[Array, ...]:
    """The bounds of the strips, their shares of their cloud's count, and their clouds."""
    bounds, cloud = split_ranges(ptr, size)
    ends = (np.stack([bounds[:-1], bounds[1:]]) - ptr[cloud]) * counts[cloud] // np.diff(ptr)[cloud]
    return bounds, ends[1] - ends[0], cloud


class Variogram(NamedTuple):
    """Kriging with distances to the ``power`` 1 or 1.5. Power 0 is inverse squared distance."""

    power: float
    nugget: float
    exact: bool = True  # Whether a target on or beside a source takes its value.
