"""Each stage's time beside the time that moving its inputs and outputs once would take."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
from common import seconds, table
from torch import Tensor

import torchsample as ts
from torchsample._core.layout import Quota
from torchsample._kernels import cpu


def bandwidth() -> float:
    """Bytes read and written in a second, copying on all threads."""
    source, target = np.ones((2, torch.get_num_threads(), 2**25))
    with ThreadPoolExecutor(len(source)) as pool:
        return 2 * source.nbytes / seconds(lambda: list(pool.map(np.copyto, target, source)))


def size(*tensors: Tensor) -> int:
    return sum(tensor.nbytes for tensor in tensors)


def stages_table(pos: Tensor, x: Tensor) -> str:
    speed = bandwidth()
    lines = []

    def stage(name: str, work: partial, *inputs: Tensor):
        result = work()
        time = seconds(work)
        parts = torch.utils._pytree.tree_leaves(result)
        moved = size(*inputs, *(part for part in parts if isinstance(part, Tensor)))
        lines.append(
            [name, f"{1000 * time:.0f}", round(moved / 1e6), f"{time * speed / moved:.0f}"]
        )
        return result

    ordered = stage("Morton order and tree", partial(cpu.morton_sort, pos, None), pos)
    points = ordered.points
    lists = stage(
        "neighbour search", partial(cpu.knn, ordered, ordered, ordered.ptr[:1], 8, True), points
    )
    csr, *edges = stage("symmetric rows", partial(cpu.symmetrize, ordered, lists), points, lists)
    rows, options = (csr.rowptr, csr.col), (True, None, None, torch.float32)
    weight = stage(
        "weights", partial(cpu.edge_weights, ordered, csr, *edges, *options), points, *rows, *edges
    )
    quota = Quota(csr.ptr, torch.tensor([len(pos) // 4]), torch.tensor([2]))
    picked = stage("coverage, 25%", partial(cpu.coverage, csr, weight, quota, 0), *rows, weight)
    picked = stage(
        "moving to the centres", partial(cpu.lloyd_step, csr, points, picked), *rows, points
    )
    index = cpu.mask_to_index(csr.perm, picked)
    solve = partial(ts.reconstruct, x[index], index, ts.build_graph(pos))
    stage("the whole solve", solve, *rows, weight, x[index])
    header = ["Stage", "ms", "MB in and out", f"Time over one copy at {speed / 1e9:.0f} GB/s"]
    return table(header, lines)
