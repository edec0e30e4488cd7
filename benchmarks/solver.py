"""The solve beside sparse LU, PyAMG and approx-chol; writes docs/performance.md."""

import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import approx_chol
import numpy as np
import pyamg
import torch
from common import arguments, in_turns, load, machine, one_thread, publish, table, timed
from processes import peak_bytes
from scipy import sparse
from scipy.sparse.linalg import cg, splu
from torch import Tensor

import torchsample as ts
from torchsample._kernels import cpu
from torchsample._kernels.cpu.solvers import dispatch

RATES = (0.25, 0.1, 0.03, 0.01, 0.001, 0.0001)


def reduced(
    values: Tensor, index: Tensor, graph: ts.Graph
) -> tuple[np.ndarray, sparse.csr_matrix, np.ndarray]:
    """The points that a sample reaches, their matrix, and its right-hand sides."""
    size = graph.num_nodes, graph.num_nodes
    a = sparse.csr_matrix(
        (graph.edge_weight.double().numpy(), tuple(graph.edge_index.numpy())), size
    )
    part = sparse.csgraph.connected_components(a, directed=False)[1]
    free = np.setdiff1d(np.flatnonzero(np.isin(part, part[index])), index)
    rows = (sparse.diags(np.ravel(a.sum(1))) - a).tocsr()[free]
    return free, rows[:, free], -(rows[:, index.numpy()] @ values.double().numpy())


def by_lu(matrix: sparse.csr_matrix, sides: np.ndarray) -> np.ndarray:
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options).solve(sides)


def by_cg(make: object, matrix: sparse.csr_matrix, sides: np.ndarray) -> np.ndarray:
    preconditioner = make(matrix)
    return np.stack([cg(matrix, side, rtol=1e-5, M=preconditioner)[0] for side in sides.T], 1)


by_amg = partial(by_cg, lambda matrix: pyamg.ruge_stuben_solver(matrix).aspreconditioner())
by_package = partial(by_cg, approx_chol.factorize)


def steps_and_solver(work: partial) -> str:
    outcomes = []

    def noted(*args: object) -> object:
        outcomes.append(dispatch.solve(*args))
        return outcomes[-1]

    with (
        mock.patch.object(cpu, "solve", noted),
        mock.patch.object(dispatch, "factorize", wraps=dispatch.factorize) as factor,
    ):
        work()
    return f"{'Factor' if factor.called else 'Relaxation'}, {outcomes[0][1].iterations} steps"


@one_thread()
def rates_table(pos: Tensor, x: Tensor) -> str:
    graph = ts.build_graph(pos)
    rows = []
    for rate in RATES:
        index = ts.coverage_sample(pos, ratio=rate, graph=graph)
        free, *system = reduced(x[index], index, graph)
        ours = partial(ts.reconstruct, x[index], index, graph)
        (own,) = in_turns(ours)
        exact, direct = timed(partial(by_lu, *system))
        cells = [
            f"{rate:.2%}",
            steps_and_solver(ours),
            f"{own:.2f} ({abs(ours().numpy()[free] - exact).max():.2f})",
            direct,
        ]
        for peer in (by_amg, by_package):
            result, time = timed(partial(peer, *system))
            cells.append(f"{time:.2f} ({abs(result - exact).max():.2f})")
        rows.append(cells)
    return table(
        [
            "Samples",
            "Our solver",
            "Our seconds (error)",
            "Sparse LU",
            "PyAMG",
            "approx-chol",
        ],
        rows,
    )


@one_thread()
def channels_line(pos: Tensor) -> str:
    pos = pos[(pos - pos[0]).norm(dim=1).argsort()[:16384]]
    graph = ts.build_graph(pos)
    index = ts.coverage_sample(pos, ratio=0.005)
    values = torch.randn(len(index), 64)
    system = reduced(values, index, graph)[1:]
    ours, theirs = in_turns(
        partial(ts.reconstruct, values, index, graph), partial(by_package, *system)
    )
    case = f"On 64 channels of {len(pos):,} points at 0.5%"
    return f"{case}, ours takes {ours / theirs:.2f} of approx-chol's time."


def memory_table(path: Path) -> str:
    start = f"from performance import *\npos, x = load(Path({str(path.resolve())!r}))\n"
    points = len(load(path)[0])
    rows = []
    for copies in (1, 10):
        code = f"pos, x = resized(pos, x, {copies} * len(pos)); g = ts.build_graph(pos)\n"
        code += "i = ts.coverage_sample(pos, ratio={}, graph=g); ts.reconstruct(x[i], i, g)"
        rows.append(
            [
                f"{points * copies:,}",
                *(round(peak_bytes(start + code.format(r)) / 1e6) for r in (0.25, 0.001)),
            ]
        )
    return table(["Points", "Peak memory from 25%, MB", "Peak memory from 0.1%, MB"], rows)


@one_thread()
def main() -> None:
    args = arguments(__doc__, "one cloud, with values on 0..255")
    warnings.filterwarnings("ignore", module="pyamg")
    path = args.clouds[0]
    write = partial(publish, args.docs / "performance.md")
    pos, x = load(path)
    about = f"Measured on {path.stem} ({len(pos):,} points): {machine()}."
    write("rates", f"{rates_table(pos, x)}\n\n{channels_line(pos)}\n{about}")
    write("solver memory", memory_table(path))


if __name__ == "__main__":
    main()
