"""Train a multi-level network on a graded mesh, to predict the temperature above a heated wall.

    python examples/mesh_network.py [--picture OUT.png]
    python examples/mesh_network.py --compare --seeds 3

The first command trains one network with FPS + 3NN and one on the mesh's graph, and draws their
errors. Both have their first layers on a quarter of the nodes. The second trains every method of
mesh_levels.py, also with layers on all nodes and on a sixteenth.
"""

import argparse
import statistics
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from boundary_layer import INPUTS, Mesh, make_cases, make_mesh
from matplotlib.figure import Figure
from mesh_levels import METHODS, Level, make_levels
from torch import Tensor, nn
from torch_geometric.nn import SAGEConv
from torch_geometric.utils import to_undirected

import torchsample as ts

CHANNELS = 24
DEPTH = 3  # The levels below the mesh. Each keeps a quarter.
NEAREST = 6  # A coarse layer also passes messages to so many nearest nodes.
CASES_PER_STEP = 2
NO_POOLING = "No pooling"
PICTURED = ("FPS + 3NN", "The mesh's graph")


class Task(NamedTuple):
    inputs: str  # A field of `Cases`.
    first: int  # The finest level that has layers.


USUAL_TASK = Task("wall", 0)
PICTURED_TASK = Task("wall", 1)
TASKS = {
    "Layers on all nodes": USUAL_TASK,
    "On a quarter": PICTURED_TASK,
    "On a sixteenth, local inputs": Task("everywhere", 2),
}


class Block(nn.Module):
    """Pass messages once. Features have the shape [nodes, cases, channels]."""

    def __init__(self, edge_index: Tensor) -> None:
        super().__init__()
        self.edge_index = edge_index
        self.conv = SAGEConv(CHANNELS, CHANNELS, node_dim=0)
        self.mix = nn.Linear(CHANNELS, CHANNELS)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.mix(nn.functional.silu(self.conv(x, self.edge_index)))


def with_nearest(graph: ts.Graph) -> Tensor:
    return to_undirected(torch.cat([graph.edge_index, ts.knn_graph(graph.pos, NEAREST)], 1))


def carry(way: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Go down or up. All cases share the mesh, so they travel as channels."""
    return way(x.flatten(1)).unflatten(1, x.shape[1:])


class UNet(nn.Module):
    """A level, with all the coarser ones inside it."""

    def __init__(self, edge_index: Tensor, levels: list[Level]) -> None:
        super().__init__()
        self.before = Block(edge_index)
        self.after = Block(edge_index)
        self.level = levels[0] if levels else None
        self.inner = UNet(with_nearest(levels[0].graph), levels[1:]) if levels else None

    def forward(self, x: Tensor) -> Tensor:
        x = self.before(x)
        if self.level is not None:
            x = x + carry(self.level.up, self.inner(carry(self.level.down, x)))
        return self.after(x)


class Network(nn.Module):
    """Above the level ``first``, only the inputs go down and only the temperature comes up."""

    def __init__(self, graph: ts.Graph, method: str, first: int) -> None:
        super().__init__()
        if method == NO_POOLING:
            self.skipped = []
            body = nn.Sequential(*(Block(with_nearest(graph)) for _ in range(2 * DEPTH + 2)))
        else:
            levels = make_levels(graph, method, DEPTH)
            self.skipped = levels[:first]
            edge_index = with_nearest(levels[first - 1].graph) if first else graph.edge_index
            body = UNet(edge_index, levels[first:])
        encoder = nn.Linear(2 * INPUTS, CHANNELS), nn.SiLU(), nn.Linear(CHANNELS, CHANNELS)
        decoder = nn.Linear(CHANNELS, CHANNELS), nn.SiLU(), nn.Linear(CHANNELS, 1)
        self.layers = nn.Sequential(*encoder, body, *decoder)

    def forward(self, x: Tensor) -> Tensor:
        means = x
        for level in self.skipped:
            x = x[level.index]
            means = carry(level.down, means)
        x = self.layers(torch.cat([x, means], 2))
        for level in reversed(self.skipped):
            x = carry(level.up, x)
        return x[..., 0]


def train(network: Network, inputs: Tensor, temperature: Tensor, steps: int) -> None:
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps)
    for _ in range(steps):
        drawn = torch.randint(inputs.shape[1], (CASES_PER_STEP,))
        loss = (network(inputs[:, drawn]) - temperature[:, drawn]).square().mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()


class Experiment:
    """The mesh with its training and test cases."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.mesh = make_mesh()
        face = self.mesh.face
        edge_index = to_undirected(torch.stack([face.flatten(), face.roll(1, 0).flatten()]))
        self.graph = ts.Graph(edge_index, pos=self.mesh.pos)
        self.training = make_cases(self.mesh, 256, seed=1)
        self.test = make_cases(self.mesh, 32, seed=2)
        self.find_errors = cache(self._find_errors)  # The picture shows networks of the table.

    def _find_errors(self, method: str, task: Task, seed: int) -> Tensor:
        """Train a network, and return its errors [N, cases] in % of the temperature's spread."""
        torch.manual_seed(seed)
        network = Network(self.graph, method, task.first)
        train(network, getattr(self.training, task.inputs), self.training.temperature, self.steps)
        with torch.no_grad():
            errors = network(getattr(self.test, task.inputs)) - self.test.temperature
        return 100 * errors / self.test.temperature.std()


def root_mean_square(errors: Tensor) -> float:
    return float(errors.square().mean().sqrt())


def compare(experiment: Experiment, seeds: int) -> None:
    """Print a table of the test errors: their mean and their standard deviation over the seeds."""
    print(f"| Test error, % | {' | '.join(TASKS)} |")
    print("| --- |" + " ---: |" * len(TASKS))
    for method in (NO_POOLING, *METHODS):
        cells = [""] * len(TASKS)
        for column, task in enumerate([USUAL_TASK] if method == NO_POOLING else TASKS.values()):
            runs = (experiment.find_errors(method, task, seed) for seed in range(seeds))
            errors = list(map(root_mean_square, runs))
            cells[column] = f"{statistics.mean(errors):.1f} ± {statistics.pstdev(errors):.1f}"
        print(f"| {method} | {' | '.join(cells)} |", flush=True)


def draw(mesh: Mesh, fields: dict[str, Tensor], path: Path) -> None:
    """Draw each field in space, and below that with the layer at the wall stretched."""
    figure = Figure(figsize=(4.4 * len(fields), 4.6), layout="constrained")
    columns = figure.subplots(2, len(fields), height_ratios=(1, 2)).T
    limit = float(next(iter(fields.values())).abs().max())
    style = {"shading": "gouraud", "cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    for column, (title, field) in zip(columns, fields.items(), strict=True):
        for axes, place in zip(column, (mesh.pos, mesh.grid), strict=True):
            image = axes.tripcolor(*place.T.numpy(), mesh.face.T.numpy(), field.numpy(), **style)
            axes.set(xticks=[], yticks=[], xmargin=0, ymargin=0)
        column[0].set_title(title)
    columns[0, 0].set_ylabel("In space")
    columns[0, 1].set_ylabel("By rows of the mesh")
    figure.colorbar(image, ax=columns, label="% of the spread")
    figure.savefig(path, dpi=70)


def illustrate(experiment: Experiment, path: Path) -> None:
    temperature = experiment.test.temperature
    fields = {"The temperature of a test case": 100 * temperature[:, 0] / temperature.std()}
    for method in PICTURED:
        errors = experiment.find_errors(method, PICTURED_TASK, 0)
        fields[f"Error: {method}"] = errors[:, 0]
    draw(experiment.mesh, fields, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--picture", type=Path, default=Path("mesh.png"))
    parser.add_argument("--compare", action="store_true", help="print the table of all methods")
    parser.add_argument("--seeds", type=int, default=3, help="for each entry of that table")
    args = parser.parse_args()
    experiment = Experiment(args.steps)
    if args.compare:
        compare(experiment, args.seeds)
    else:
        for method in PICTURED:
            errors = experiment.find_errors(method, PICTURED_TASK, 0)
            print(f"{method}: {root_mean_square(errors):.1f}% off")
    illustrate(experiment, args.picture)


if __name__ == "__main__":
    main()
