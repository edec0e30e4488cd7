"""The keys that break ties between equal scores."""

import numpy as np

from ..._core.layout import CSR, hash31
from ..._jit.compile import Array, array, inline, kernel
from ..._jit.simd import at, put
from ..._jit.threads import run, spans

_hash31 = inline(hash31)


@kernel
def _rank_within_clouds(perm: Array, ptr: Array, rank: Array, seen: Array) -> None:
    """Write each point's index within its cloud, in the caller's order."""
    for cloud in range(len(ptr) - 1):
        for row in range(ptr[cloud], ptr[cloud + 1]):
            rank[perm[row]] = cloud
    for i in range(len(perm)):
        cloud = rank[i]
        rank[i] = seen[cloud]
        seen[cloud] += 1


@kernel
def _write_keys(start: int, stop: int, rank: Array, seed: int, keys: Array) -> None:
    for i in range(start, stop):
        put(keys, i, _hash31(at(rank, i) ^ seed) << 32 | i)


@kernel
def _rank_if_grouped(perm: Array, ptr: Array, rank: Array) -> bool:
    """Write each row's index within its cloud, and say whether that is right.

    It is right if the caller too has one cloud after the other. Otherwise some index is negative.
    """
    outside = 0
    for cloud in range(len(ptr) - 1):
        start, stop = ptr[cloud], ptr[cloud + 1]
        for row in range(start, stop):
            put(rank, row, at(perm, row) - start)
            outside |= at(perm, row) - start
    return outside >= 0


def tie_keys(csr: CSR, members: Array | None, seed: int, padding: int) -> Array:
    """Make the keys that break ties: a hash of the index within the cloud, above the row."""
    perm = array(csr.perm)
    ptr = array(csr.ptr)
    rank = perm
    if len(ptr) > 2:
        rank = np.empty_like(perm)
        if not _rank_if_grouped(perm, ptr, rank):
            _rank_within_clouds(perm, ptr, rank, np.zeros_like(ptr))
            rank = rank[perm]
    tags = np.zeros(len(perm) + padding, np.int64)
    if members is not None:
        rank = rank[members]
    run(_write_keys, spans(len(perm), 65536), rank, seed, tags)
    return tags
