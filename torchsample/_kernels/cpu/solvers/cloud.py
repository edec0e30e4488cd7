"""One hard cloud as the factored solver takes it, with its rows numbered from zero."""

from collections.abc import Callable
from typing import NamedTuple

from ...._core.layout import Problem
from ...._jit.compile import Array, array
from .rows import Rows, free_rows

Poll = Callable[[float], None]  # Takes the share of the work that is done, and may raise.


class Cloud(NamedTuple):
    start: int  # Its first row in the problem.
    rowptr: Array
    col: Array  # These are still rows of the problem.
    weight: Array
    degree: Array  # float64
    confidence: Array  # float64, or empty.
    fixed: Array
    listed: Array  # The free rows, in an order that makes their loops predictable.
    gain: float = 1.0  # The weights and the confidence are the problem's times this.


def extract_cloud(problem: Problem, rows: Rows, number: int) -> Cloud:
    start, stop = array(problem.csr.ptr)[number : number + 2].tolist()
    edges = slice(rows.rowptr[start], rows.rowptr[stop])
    return Cloud(
        start=start,
        rowptr=rows.rowptr[start : stop + 1] - rows.rowptr[start],
        col=rows.col[edges],
        weight=rows.weight[edges],
        degree=array(problem.degree)[start:stop].copy(),  # A view would keep the cache alive.
        confidence=rows.confidence[start:stop],
        fixed=array(problem.boundary.fixed)[start:stop],
        listed=free_rows(rows, number) - start,
    )
