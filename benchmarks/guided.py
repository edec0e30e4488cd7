"""Measure GuidedReconstruction; writes its tables in docs/performance.md."""

import argparse
import subprocess
import sys
from functools import partial
from pathlib import Path

from common import DOCS, in_turns, machine, one_thread, publish, table
from torch.nn.functional import one_hot

import torchsample as ts
from torchsample.nn import GuidedReconstruction

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def run_example(name: str, data: Path, picture: Path) -> str:
    picture.parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, EXAMPLES / name, "--data", data, "--picture", picture]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


@one_thread()
def time_steps(scenes: Path) -> str:
    """Time the forward and the backward pass on one scene, from 1% of its labels."""
    scene = ts.io.read(min((scenes / "train").iterdir()))
    graph = ts.build_graph(scene.pos)
    index = ts.coverage_sample(scene.pos, ratio=0.01, graph=graph)
    values = one_hot(scene.attributes["label"].long()[index]).float().requires_grad_()
    given = values, index, graph, scene.color / 255
    geometry = GuidedReconstruction.describe(scene.pos)
    layer = GuidedReconstruction(3)
    prior = GuidedReconstruction(3, solve=False)
    calls = {
        "`reconstruct`, which learns nothing": partial(ts.reconstruct, values, index, graph),
        "The layer": partial(layer, *given),
        "The layer with `geometry=`": partial(layer, *given, geometry=geometry),
        "The same with `solve=False`": partial(prior, *given, geometry=geometry),
    }
    steps = [lambda call=call: call().square().mean().backward() for call in calls.values()]
    times = in_turns(*steps, runs=15)
    rows = [[name, round(1000 * t), t / times[0]] for name, t in zip(calls, times, strict=True)]
    header = [f"A step on {len(scene.pos):,} points", "ms", "Relative to `reconstruct`"]
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = ["clicks", "chroma", "steps"]
    parser.add_argument("scenes", type=Path, help="the folder for examples/label_scenes.py")
    parser.add_argument("clouds", type=Path, help="the folder for examples/learn_weights.py")
    parser.add_argument("--docs", type=Path, default=DOCS, help="the folder of the page to update")
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables, help="(all)")
    args = parser.parse_args()
    images = args.docs / "images"
    measure = {
        "clicks": partial(run_example, "label_scenes.py", args.scenes, images / "clicks.png"),
        "chroma": partial(run_example, "learn_weights.py", args.clouds, images / "chroma.png"),
        "steps": partial(time_steps, args.scenes),
    }
    for name in args.tables:
        publish(args.docs / "performance.md", name, measure[name]())


if __name__ == "__main__":
    main()
