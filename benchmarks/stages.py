"""Each stage's time beside the time that moving its data once would take."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from common import seconds, table
from torch import Tensor

import torchsample as ts
from torchsample._kernels import cpu


def bandwidth() -> float:
    """Bytes read and written in a second, copying on all threads."""
    source, target = np.ones((2, torch.get_num_threads(), 2**25))
    with ThreadPoolExecutor(len(source)) as pool:
        return 2 * source.nbytes / seconds(lambda: list(pool.map(np.copyto, target, source)))


def size(*tensors: Tensor) -> int:
    return sum(tensor.nbytes for tensor in tensors)


def stages_table(pos: Tensor, x: Tensor) -> str:
    ordered, cloud = cpu.morton_sort(pos, None), torch.zeros(1, dtype=torch.int64)
    found = cpu.knn(ordered, ordered, cloud, 8, True)
    csr, direction, mean = cpu.symmetrize(ordered, found)
    weighing = ordered, csr, direction, mean, True, None, None, torch.float32
    weight, count = cpu.edge_weights(*weighing), len(pos) // 4
    covering = csr, weight, ordered.ptr, torch.tensor([count]), torch.tensor([2]), 0
    picked, rows = cpu.coverage(*covering), size(csr.rowptr, csr.col)
    graph, index = ts.build_graph(pos), cpu.mask_to_index(ordered.perm, picked)
    values = x[index]
    work = {
        "Morton order and tree": (
            lambda: cpu.morton_sort(pos, None),
            size(pos, ordered.points, ordered.perm),
        ),
        "neighbour search": (
            lambda: cpu.knn(ordered, ordered, cloud, 8, True),
            size(ordered.points, found),
        ),
        "symmetric rows": (
            lambda: cpu.symmetrize(ordered, found),
            rows + size(ordered.points, found, direction, mean),
        ),
        "weights": (
            lambda: cpu.edge_weights(*weighing),
            rows + size(ordered.points, direction, mean, weight),
        ),
        "coverage, 25%": (lambda: cpu.coverage(*covering), rows + size(weight, picked)),
        "moving to the centres": (
            lambda: cpu.lloyd_step(csr, ordered.points, picked, count),
            rows + size(ordered.points),
        ),
    }
    results = [(name, seconds(stage), moved) for name, (stage, moved) in work.items()]
    few, many = (
        seconds(lambda n=n: ts.reconstruct(values, index, graph, tol=0, max_iter=n))
        for n in (2, 22)
    )
    # A step reads the graph, and makes eleven passes over vectors of four floats a point.
    results.append(
        ("one step of the solve", (many - few) / 20, rows + size(weight) + 11 * 16 * len(pos))
    )
    speed = bandwidth()
    lines = [[n, f"{1000 * t:.0f}", round(b / 1e6), f"{t * speed / b:.1f}"] for n, t, b in results]
    return table(
        ["Stage", "ms", "MB at least", f"time over the limit at {speed / 1e9:.0f} GB/s"], lines
    )
