"""Sampling and rebuilding along a mesh's own edges, beside its rivals; writes docs/meshes.md."""

import itertools
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import arguments, in_turns, machine, one_thread, publish, table, timed
from processes import peak_bytes
from scipy.spatial import ConvexHull
from splines import load_field
from torch import Tensor
from torch.nn.functional import embedding_bag

import torchsample as ts

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
sys.path.append(str(EXAMPLES))

from mesh_levels import Level, along_edges, bi_stride  # noqa: E402

LEVELS = 3  # Each keeps a quarter.
CHANNELS = 64
TIMED = {"Triangles": [(128, 128), (1000, 1000)], "Tetrahedra": [(64, 64, 64)]}  # Their lattices.
MOST_REPEATED = 100_000  # On more nodes, each call is timed once.


class Mesh(NamedTuple):
    pos: Tensor
    x: Tensor  # Each channel has the spread 1.
    cells: Tensor  # [F, 3] triangles, or [F, 4] tetrahedra.


def connect(mesh: Mesh) -> Tensor:
    """Return both directions of each edge, once."""
    count = len(mesh.pos)
    pairs = itertools.permutations(mesh.cells.T, 2)
    keys = torch.cat([first * count + second for first, second in pairs]).unique()
    return torch.stack([keys // count, keys % count])


def measure_shares(mesh: Mesh) -> Tensor:
    """Return each node's share of the area, or of the volume."""
    sides = mesh.pos[mesh.cells[:, 1:]] - mesh.pos[mesh.cells[:, :1]]
    sizes = torch.linalg.svdvals(sides).prod(1).repeat_interleave(mesh.cells.shape[1])
    return mesh.cells.flatten().bincount(sizes, len(mesh.pos)) / sizes.sum()


def standardise(x: Tensor) -> Tensor:
    return ((x - x.mean(0)) / x.std(0)).float()


def load_mesh(path: Path) -> Mesh:
    return Mesh(*load_field(path), torch.from_numpy(np.load(path)["faces"].astype(np.int64)))


def make_layer(*shape: int) -> Mesh:
    """Cut a lattice into simplices. It is graded toward a wall, with a boundary layer there."""
    place = torch.cartesian_prod(*(torch.linspace(0, 1, n, dtype=torch.float64) for n in shape))
    along = place[:, :-1]
    height = torch.expm1(9 * place[:, -1:]) / np.expm1(9)
    thickness = 0.002 * (2 + (5 * along).sin().prod(1, keepdim=True))
    x = torch.tanh(height / thickness) + 0.3 * (4 * along.sum(1, keepdim=True) + 3 * height).cos()
    node = torch.arange(len(place)).view(shape)
    corner = node[(slice(-1),) * len(shape)].reshape(-1, 1)
    paths = torch.tensor([[0, *steps] for steps in itertools.permutations(node.stride())])
    cells = torch.cat([corner + path.cumsum(0) for path in paths])
    return Mesh(torch.cat([along, height], 1), standardise(x), cells)


def make_sphere(count: int) -> Mesh:
    """Triangulate an even spiral of points, and give it a smooth field."""
    number = torch.arange(count, dtype=torch.float64) + 0.5
    z = 1 - 2 * number / count
    around = torch.polar((1 - z**2).sqrt(), torch.pi * (1 + 5**0.5) * number)
    pos = torch.stack([around.real, around.imag, z], 1)
    cells = torch.from_numpy(ConvexHull(pos).simplices).long()
    return Mesh(pos, standardise((4 * pos + 2 * pos.roll(1, 1)).sin()), cells)


def rebuild_in_space(
    x: Tensor, graph: ts.Graph, sampler: Callable[..., Tensor], **options: object
) -> Iterator[tuple[Tensor, int]]:
    pos = graph.pos
    for level in range(1, LEVELS + 1):
        index = sampler(pos, ratio=0.25**level)
        yield ts.upsample(x[index], pos[index], pos, **options), len(index)


def solve_in_one_step(
    x: Tensor, graph: ts.Graph, sampler: Callable[..., Tensor], levels: int = LEVELS
) -> Iterator[tuple[Tensor, int]]:
    for level in range(1, levels + 1):
        index = sampler(graph.pos, ratio=0.25**level, graph=graph)
        yield ts.reconstruct(x[index], index, graph, order=2), len(index)


def pass_through_levels(
    x: Tensor, graph: ts.Graph, make_level: Callable[[ts.Graph], Level]
) -> Iterator[tuple[Tensor, int]]:
    ways_up = []
    for _ in range(LEVELS):
        index, graph, _, up = make_level(graph)
        ways_up.append(up)
        rebuilt = x = x[index]
        for up in reversed(ways_up):
            rebuilt = up(rebuilt)
        yield rebuilt, len(index)


def along_edges_and_solved(graph: ts.Graph) -> Level:
    level = along_edges(graph)
    return level._replace(up=partial(ts.reconstruct, index=level.index, graph=graph, order=2))


def sample_at_random(pos: Tensor, **options: object) -> Tensor:
    return ts.baselines.random(pos, generator=torch.Generator().manual_seed(0), **options)


# Each gives, for one rate after the other, the rebuilt field and the number of samples.
METHODS = {
    "FPS + 3NN": partial(rebuild_in_space, sampler=ts.fps, k=3, weights="inverse_distance"),
    "Positions: coverage + splines": partial(
        rebuild_in_space, sampler=ts.coverage_sample, weights="auto"
    ),
    "Bi-stride": partial(pass_through_levels, make_level=bi_stride),
    "Edges: random samples, one solve": partial(solve_in_one_step, sampler=sample_at_random),
    "Edges: RAGS, one solve": partial(solve_in_one_step, sampler=ts.rags, levels=1),
    "Edges: coverage, one solve": partial(solve_in_one_step, sampler=ts.coverage_sample),
    "Edges: a solve for each level": partial(
        pass_through_levels, make_level=along_edges_and_solved
    ),
    "Edges: a table for each level": partial(pass_through_levels, make_level=along_edges),
}


def measure_errors(mesh: Mesh) -> dict[str, Tensor]:
    """Return, in % and for each rate: the nodes that are kept, and the errors by node and area."""
    graph = ts.Graph(connect(mesh), pos=mesh.pos)
    shares = measure_shares(mesh)
    found = {}
    for name, method in METHODS.items():
        rates = []
        for rebuilt, kept in method(mesh.x, graph):
            squares = (rebuilt - mesh.x).double().square().mean(1)
            rates.append([kept / len(shares), squares.mean() ** 0.5, (squares @ shares) ** 0.5])
        found[name] = 100 * torch.tensor(rates).T
    return found


def join_figures(figures: Tensor) -> str:
    return " / ".join(f"{v:.{(v < 9.95) + (v < 0.995)}f}" for v in figures.tolist())


def tabulate_errors(name: str, mesh: Mesh) -> str:
    rows = [[method, *map(join_figures, own)] for method, own in measure_errors(mesh).items()]
    size = "area" if mesh.cells.shape[1] == 3 else "volume"
    titles = ["Nodes kept, %", "Error by node, %", f"Error by {size}, %"]
    return table([f"{name}, {len(mesh.pos):,} nodes", *titles], rows)


def list_calls(mesh: Mesh) -> dict[str, Callable[[], object]]:
    pos = mesh.pos
    edge_index = connect(mesh)
    graph = ts.Graph(edge_index, pos=pos)
    index = ts.coverage_sample(pos, graph=graph)
    sources, weight = ts.reconstruction_weights(index, graph)
    x = torch.randn(len(index), CHANNELS, requires_grad=True)
    gradient = torch.randn(len(pos), CHANNELS)
    ways_up = {
        "`weighted_sum`": partial(ts.weighted_sum, x, sources, weight),
        "torch's `embedding_bag` on that table": partial(
            embedding_bag, sources, x, per_sample_weights=weight, mode="sum"
        ),
        "3NN with its search": partial(
            ts.upsample, x, pos[index], pos, k=3, weights="inverse_distance"
        ),
        "`reconstruct` at order 2": partial(ts.reconstruct, x, index, graph, order=2),
    }
    return {
        "Once: `Graph`": partial(ts.Graph, edge_index, pos=pos),
        "Once: `coverage_sample` on it": partial(ts.coverage_sample, pos, graph=graph),
        "Once: `coarsen`": partial(ts.coarsen, index, graph),
        "Once: `reconstruction_weights`": partial(ts.reconstruction_weights, index, graph),
        "Once: bi-stride and its weights, in SciPy": partial(bi_stride, graph),
        **{
            f"Each step: {name}": lambda up=up: torch.autograd.grad(up(), x, gradient)
            for name, up in ways_up.items()
        },
    }


def make_table(*shape: int) -> None:
    mesh = make_layer(*shape)
    along_edges(ts.Graph(connect(mesh), pos=mesh.pos))


@one_thread()
def time_calls() -> str:
    header = ["Milliseconds (relative to 3NN)"]
    columns = []
    for kind, shapes in TIMED.items():
        for shape in shapes:
            mesh = make_layer(*shape)
            calls = list_calls(mesh)
            if len(mesh.pos) <= MOST_REPEATED:
                times = in_turns(*calls.values(), runs=5)
            else:
                times = [timed(call)[1] for call in calls.values()]
            usual = next(time for name, time in zip(calls, times, strict=True) if "3NN" in name)
            peak = peak_bytes(f"import meshes; meshes.make_table{shape}")
            header.append(f"{kind}, {len(mesh.pos):,} nodes")
            cells = [f"{1e3 * time:,.{int(time < 0.01)}f} ({time / usual:.2f})" for time in times]
            columns.append([*cells, f"{peak / 1e6:,.0f} MB"])
    names = [*calls, "Peak memory of a process that makes the mesh, a level and its table"]
    return f"{table(header, zip(names, *columns, strict=True))}\n\nThe machine: {machine()}."


def train_networks(picture: Path) -> str:
    picture.parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, EXAMPLES / "mesh_network.py", "--compare", "--picture", picture]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def main() -> None:
    about = "meshes as .npz, with pos, values, names and faces"
    args = arguments(__doc__, about, ("errors", "times", "network"))
    write = partial(publish, args.docs / "meshes.md")
    if "errors" in args.tables:
        meshes = {path.stem: load_mesh(path) for path in args.clouds}
        meshes["Graded tetrahedra"] = make_layer(24, 24, 32)
        meshes["An even sphere"] = make_sphere(16_000)
        write("errors", "\n\n".join(itertools.starmap(tabulate_errors, meshes.items())))
    if "times" in args.tables:
        write("times", time_calls())
    if "network" in args.tables:
        write("network", train_networks(args.docs / "images" / "mesh.png"))


if __name__ == "__main__":
    main()
