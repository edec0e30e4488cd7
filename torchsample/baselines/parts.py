"""The connected components of a graph's blocks, each with its share of the budget."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.layout import CSR, Array
from .._core.segment import endpoints
from ..sampling.blocks import split_into_blocks
from ..sampling.budgets import share_out
from ..sampling.inputs import SamplerInputs


def adjacency(csr: CSR, weight: Tensor) -> Any:
    """A SciPy matrix in the caller's order, of the positive edges between two points."""
    from scipy.sparse import csr_array

    row, col = (ends.cpu().numpy() for ends in endpoints(csr))
    values = weight.cpu().double().numpy()
    count = len(csr.perm)
    kept = (values > 0) & (row != col)
    return csr_array((values[kept], (row[kept], col[kept])), (count, count))


def in_each_part(
    pos: Tensor,
    inputs: list[Tensor],
    block_size: float | None,
    pick: Callable[[Any, int, int], Array],
) -> Tensor:
    """The points that ``pick(adjacency, count, place)`` names in each part, on all threads.

    A part lists its points by index, and ``place`` is where it begins within its cloud.
    """
    from scipy.sparse.csgraph import connected_components

    from .._jit.threads import run, weighted_spans

    csr, weight, budgets, _ = SamplerInputs.unpack(pos, inputs)
    if len(pos) == 0:
        return csr.perm.clone()
    members, bounds = (t.cpu().numpy() for t in split_into_blocks(csr, pos, block_size))
    block = np.empty(len(pos), np.int64)
    ptr = csr.ptr.cpu()
    block[csr.perm.cpu().numpy()[members]] = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    matrix = adjacency(csr, weight)
    matrix.data *= np.repeat(block, np.diff(matrix.indptr)) == block[matrix.indices]
    matrix.eliminate_zeros()
    component = connected_components(matrix, directed=False)[1]
    first = np.unique(component, return_index=True)[1][component]
    perm = np.lexsort([first, block])
    bounds = np.append(np.flatnonzero(np.diff(first[perm], prepend=-1)), len(pos))
    counts, cloud = (t.numpy() for t in share_out(torch.from_numpy(bounds), ptr, budgets.counts))
    matrix = matrix[perm][:, perm]
    sizes = np.diff(bounds)
    matrix.sort_indices()
    chosen = np.repeat(counts == sizes, sizes)
    undecided = np.flatnonzero((counts > 0) & (counts < sizes))

    def work(begin: int, end: int) -> None:
        for part in undecided[begin:end]:
            rows = slice(bounds[part], bounds[part + 1])
            place = bounds[part] - int(ptr[cloud[part]])
            chosen[rows][pick(matrix[rows, rows], int(counts[part]), int(place))] = True

    run(work, weighted_spans(sizes[undecided], max_size=4096), stage="samples")
    return torch.from_numpy(np.sort(perm[chosen])).to(pos.device)
