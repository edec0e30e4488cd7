"""The offsets from queries to their neighbours, in parts that stay in a processor's cache."""

from collections.abc import Iterator

from torch import Tensor

_BUDGET = 2**17  # The offsets at a time.


def offsets_in_parts(x: Tensor, y: Tensor, index: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield runs of the queries ``y``, and the offsets (queries, k, D) of their ``x[index]``."""
    k = index.shape[1]
    dims = x.shape[1]
    step = max(_BUDGET // max(k * dims, 1), 1)
    for start in range(0, len(y), step):
        part = slice(start, start + step)
        rows = index[part]
        found = x.index_select(0, rows.flatten()).view(*rows.shape, dims)
        yield part, found.sub_(y[part, None])
