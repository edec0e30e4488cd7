"""The connected components of a graph's blocks, each with its share of the budget."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.forks import importing
from .._core.layout import CSR, Array
from .._core.segment import endpoints
from ..sampling.blocks import split_into_blocks
from ..sampling.budgets import share_out
from ..sampling.inputs import SamplerInputs

Poll = Callable[[], None]  # Raises once the call has been given up. Long loops call it often.
Picker = Callable[[Any, int, int, Poll], Array]


def adjacency(csr: CSR, weight: Tensor) -> Any:
    """Make a SciPy matrix of the positive edges between two points, in the caller's order."""
    with importing:
        from scipy.sparse import csr_array

    row, col = (ends.cpu().numpy() for ends in endpoints(csr))
    values = weight.cpu().double().numpy()
    count = len(csr.perm)
    kept = (values > 0) & (row != col)
    return csr_array((values[kept], (row[kept], col[kept])), (count, count))


def _block_of_points(csr: CSR, pos: Tensor, block_size: float | None) -> Array:
    """Number the blocks of RABS, and return each point's, in the caller's order."""
    members, bounds = split_into_blocks(csr, pos, block_size)
    points = csr.perm[members].cpu().numpy()
    sizes = bounds.diff().cpu().numpy()
    block = np.empty(len(pos), np.int64)
    block[points] = np.repeat(np.arange(len(sizes)), sizes)
    return block


def _split_into_parts(matrix: Any, block: Array) -> tuple[Any, Array, Array]:
    """Drop the edges between blocks, and list the points component by component.

    Returns the matrix in the order of that list, the list, and the bounds of its parts.
    """
    with importing:
        from scipy.sparse.csgraph import connected_components

    block_of_edge = np.repeat(block, np.diff(matrix.indptr))
    matrix.data[block_of_edge != block[matrix.indices]] = 0
    matrix.eliminate_zeros()
    _, component = connected_components(matrix, directed=False)
    _, first_points = np.unique(component, return_index=True)
    first_point = first_points[component]  # It names a component whatever SciPy's numbering.
    perm = np.lexsort([first_point, block])
    starts = np.flatnonzero(np.diff(first_point[perm], prepend=-1))
    matrix = matrix[perm][:, perm]
    matrix.sort_indices()
    return matrix, perm, np.append(starts, len(block))


def pick_in_each_part(
    pos: Tensor, inputs: list[Tensor], block_size: float | None, pick: Picker
) -> Tensor:
    """Call ``pick(adjacency, count, place, poll)`` on each part, on all threads; join the picks.

    A part lists its points by index, and ``place`` is where it begins within its cloud.
    """
    from .._jit.threads import run, weighted_spans

    csr, weight, budgets, _ = SamplerInputs.unpack(pos, inputs)
    if len(pos) == 0:
        return csr.perm.clone()
    block = _block_of_points(csr, pos, block_size)
    matrix, perm, bounds = _split_into_parts(adjacency(csr, weight), block)
    ptr = csr.ptr.cpu()
    shares, cloud = share_out(torch.from_numpy(bounds), ptr, budgets.counts)
    counts = shares.numpy()
    places = bounds[:-1] - ptr[cloud].numpy()
    sizes = np.diff(bounds)
    chosen = np.repeat(counts == sizes, sizes)
    undecided = np.flatnonzero((counts > 0) & (counts < sizes))

    # A part can take minutes, and Ctrl-C reaches only the calling thread. This tells the others.
    given_up = threading.Event()

    def poll() -> None:
        if given_up.is_set():
            raise CancelledError

    def work(first: int, last: int) -> None:
        try:
            for part in undecided[first:last]:
                poll()
                rows = slice(bounds[part], bounds[part + 1])
                chosen[rows] = pick(matrix[rows, rows], int(counts[part]), int(places[part]), poll)
        except CancelledError:
            return  # The thread that gave up raises its own error.
        except BaseException:
            given_up.set()
            raise

    try:
        run(work, weighted_spans(sizes[undecided], max_size=4096), stage="samples")
    finally:
        given_up.set()
    return torch.from_numpy(np.sort(perm[chosen])).to(pos.device)
