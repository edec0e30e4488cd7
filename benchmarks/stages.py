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
    curve, cloud = cpu.arrange(pos, None), torch.zeros(1, dtype=torch.int64)
    found = cpu.search(curve, curve, cloud, 8, True)
    topology, kind, mean = cpu.symmetrise(curve, found)
    weighing = curve, topology, kind, mean, True, None, None, torch.float32
    weight, count = cpu.weigh(*weighing), len(pos) // 4
    covering = topology, weight, curve.ptr, torch.tensor([count]), torch.tensor([2]), 0
    picked, rows = cpu.cover(*covering), size(topology.rowptr, topology.col)
    graph, index = ts.build_graph(pos), cpu.chosen_points(curve.order, picked)
    values = x[index]
    work = {
        "Morton order and tree": (
            lambda: cpu.arrange(pos, None),
            size(pos, curve.points, curve.order),
        ),
        "neighbour search": (
            lambda: cpu.search(curve, curve, cloud, 8, True),
            size(curve.points, found),
        ),
        "symmetric rows": (
            lambda: cpu.symmetrise(curve, found),
            rows + size(curve.points, found, kind, mean),
        ),
        "weights": (lambda: cpu.weigh(*weighing), rows + size(curve.points, kind, mean, weight)),
        "coverage, 25%": (lambda: cpu.cover(*covering), rows + size(weight, picked)),
        "moving to the centres": (
            lambda: cpu.recentre(topology, curve.points, picked, count),
            rows + size(curve.points),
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
