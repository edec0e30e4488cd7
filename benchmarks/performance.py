"""Speed and memory beside the peers; writes the tables of docs/performance.md."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import (
    arguments,
    fps_and_three_neighbours,
    in_turns,
    load,
    machine,
    one_thread,
    publish,
    quick_fps,
    rebuild_by_coverage_and_upsample,
    rebuild_by_our_fps_and_3nn,
    sample_and_rebuild,
    save,
    seconds,
    table,
    timed,
)
from matplotlib.figure import Figure
from processes import memory_table, start_up_table, tiles_table
from scipy import sparse
from scipy.sparse.linalg import cg
from torch import Tensor

import torchsample as ts

SAMPLERS = (ts.coverage_sample, ts.rabs, ts.rags)


def scipy_solver(values: Tensor, index: Tensor, graph: ts.Graph) -> Callable[[], object]:
    """SciPy's conjugate gradients alone, in float32 to 1e-4. Assembly is not timed."""
    size = graph.num_nodes, graph.num_nodes
    a = sparse.csr_array((graph.edge_weight.numpy(), tuple(graph.edge_index.numpy())), size)
    free = np.setdiff1d(np.arange(size[0]), index)
    rows = (sparse.diags_array(a.sum(1)) - a).tocsr()[free]
    system = rows[:, free]
    sides = -(rows[:, index.numpy()] @ values.numpy()).T
    jacobi = sparse.diags_array(1 / system.diagonal())
    return lambda: [cg(system, side, rtol=1e-4, M=jacobi) for side in sides]


def speed_table(pos: Tensor, x: Tensor) -> str:
    graph = ts.build_graph(pos)
    threads = torch.get_num_threads()
    index = ts.coverage_sample(pos, graph=graph)

    groups = [
        (
            f"QuickFPS, keeping {ratio:.0%}",
            partial(quick_fps, pos, ratio),
            {f"`{f.__name__}`": partial(f, pos, ratio=ratio) for f in (ts.fps, *SAMPLERS)},
        )
        for ratio in (0.1, 0.25)
    ]
    solve = partial(ts.reconstruct, x[index], index, graph)
    groups.append(
        (
            "SciPy's conjugate gradients, from 25%",
            scipy_solver(x[index], index, graph),
            {"`reconstruct`": solve},
        )
    )
    both = {
        "`fps` + 3NN": partial(rebuild_by_our_fps_and_3nn, pos, x, 0.25),
        "Coverage + `upsample`": partial(rebuild_by_coverage_and_upsample, pos, x, 0.25),
    }
    for order in (2, "auto"):
        both[f"Graph + coverage + order {order}"] = partial(sample_and_rebuild, pos, x, order=order)
    groups.append(
        ("QuickFPS + 3NN, keeping 25%", partial(fps_and_three_neighbours, pos, x, 0.25), both)
    )
    rows = []
    for name, peer, jobs in groups:
        theirs, *ours = in_turns(
            one_thread()(peer), *jobs.values(), *map(one_thread(), jobs.values())
        )
        rows.append([f"**{name}**", theirs, "", ""])
        for job, shared, alone in zip(jobs, ours, ours[len(jobs) :], strict=False):
            rows.append([job, alone, alone / theirs, shared])
    header = [
        "Work",
        "Seconds on 1 thread",
        "Relative to the rival",
        f"Seconds on {threads} threads",
    ]
    return table(header, rows)


def resized(pos: Tensor, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """A compact part of the cloud, or copies of it side by side."""
    if count <= len(pos):
        rows = (pos - pos[0]).norm(dim=1).topk(count, largest=False).indices.sort().values
        return pos[rows], x[rows]
    copies = -(-count // len(pos))
    step = torch.eye(3)[0] * 2 * (pos.amax() - pos.amin())
    return torch.cat([pos + step * n for n in range(copies)])[:count], x.repeat(copies, 1)[:count]


def scaling(pos: Tensor, x: Tensor, docs: Path) -> str:
    times: dict[str, dict[int, float]] = {}
    for count in (10**4, 10**5, 10**6, 10**7):
        points, values = resized(pos, x, count)
        jobs = {sampler.__name__: partial(sampler, points) for sampler in SAMPLERS}
        jobs["Graph + coverage + order 1"] = partial(sample_and_rebuild, points, values)
        if count < 3 * 10**6:  # Beyond, it takes long.
            jobs["QuickFPS"] = partial(quick_fps, points, 0.25)
        for name, job in jobs.items():
            times.setdefault(name, {})[count] = seconds(job, 2) if count <= 10**6 else timed(job)[1]
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, curve in times.items():
        axes.loglog(list(curve), list(curve.values()), "o-", label=name)
    axes.set(xlabel="points", ylabel="seconds at 25%")
    axes.grid(alpha=0.3)
    axes.legend()
    save(figure, docs, "scaling")
    counts = list(times["rags"])
    rows = (
        [name, *(1e6 * c[n] / n if n in c else "" for n in counts)] for name, c in times.items()
    )
    return table(["Microseconds a point", *(f"{count:,} points" for count in counts)], rows)


def hard_clouds() -> str:
    def lidar(count: int) -> Tensor:
        ring = torch.arange(count) % 64
        angle = torch.rand(count) * 2 * torch.pi
        reach = 1.7 / torch.tan(0.01 + 0.007 * ring) + 0.01 * torch.randn(count)
        return torch.stack([reach * angle.cos(), reach * angle.sin(), 0.02 * torch.randn(count)], 1)

    kinds = {
        "64 lidar rings": lidar,
        "Half of the points at one position": lambda n: (
            torch.rand(n, 3) * (torch.arange(n) % 2)[:, None]
        ),
        "1,000 positions, repeated": lambda n: torch.rand(1000, 3).repeat(n // 1000, 1),
        "All points at one position": lambda n: torch.ones(n, 3),
    }
    jobs = [*SAMPLERS, lambda pos: sample_and_rebuild(pos, torch.rand(len(pos), 3))]
    rows = []
    torch.manual_seed(0)
    for name, make in kinds.items():
        small = make(100_000)
        large = make(400_000)
        pairs = ([seconds(partial(job, pos), 1) for pos in (small, large)] for job in jobs)
        rows.append([name, *(f"{a:.2f}, then {b:.2f}" for a, b in pairs)])
    names = [f"`{sampler.__name__}`" for sampler in SAMPLERS]
    return table(
        ["Seconds for 100,000 points, then for 400,000", *names, "Graph + coverage + order 1"], rows
    )


def files_table(pos: Tensor, x: Tensor) -> str:
    pos, x = resized(pos, x, 10**6)
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "a.ply")
        text = Path(folder, "a.xyz")
        ts.io.write(binary, ts.PointCloud(pos, x))
        rows = torch.cat([pos + torch.rand_like(pos), x], 1)
        np.savetxt(text, rows, "%.4f %.4f %.4f %d %d %d", header="x y z r g b")
        start = binary.stat().st_size - 15 * len(pos)

        def bare() -> list[Tensor]:
            data = np.fromfile(binary, [("pos", "<f4", 3), ("color", "u1", 3)], offset=start)
            return [torch.from_numpy(data[name].astype(np.float32)) for name in ("pos", "color")]

        lines = []
        for name, path, rival, job in (
            ("Binary PLY", binary, "`numpy.fromfile` and a copy", bare),
            ("Text", text, "`numpy.loadtxt`", partial(np.loadtxt, text)),
        ):
            ours, theirs = in_turns(partial(ts.io.read, path), job, runs=9)
            lines.append([name, round(1000 * ours), rival, ours / theirs])
    return table(["Format", "Our time, ms", "Rival", "Relative to the rival"], lines)


def main() -> None:
    tables = ["speed", "files", "hard clouds", "scaling", "memory", "tiles", "start-up"]
    args = arguments(__doc__, "one coloured cloud of about a million points", tables)
    warnings.filterwarnings("ignore", "the paper's weights")
    path = args.clouds[0]
    pos, x = load(path)
    measure = {
        "speed": partial(speed_table, pos, x),
        "files": partial(files_table, pos, x),
        "hard clouds": hard_clouds,
        "scaling": partial(scaling, pos, x, args.docs),
        "memory": partial(memory_table, path),
        "tiles": partial(tiles_table, path),
        "start-up": start_up_table,
    }
    page = args.docs / "performance.md"
    publish(page, "machine", f"The machine is virtual: {machine()}.")
    for name in args.tables:
        publish(page, name, measure[name]())


if __name__ == "__main__":
    main()
