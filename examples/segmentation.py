"""Train one small PointNet++-style network with four ways down and up.

    python examples/segmentation.py [--data FOLDER]

FOLDER has train/ and test/, with coloured clouds that have a field `label`.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from timeit import repeat

import torch
from torch import Tensor, nn

import torchsample as ts

Scene = tuple[Tensor, Tensor, Tensor]  # Positions, colours and labels.
WIDTHS = (16, 32, 64, 96)  # The channels of each level.
NEIGHBOURS = 12  # The points that a sample gathers on the way down.
RATIO = 0.25
# The first is the control: it shows how much the choice of samples matters at all.
LAYERS = ("random+3NN", "FPS+3NN", "coverage+upsample", "coverage+GLR")


def generated_scene(seed: int, points: int = 1024) -> Scene:
    """Generate coloured domes on a table."""
    torch.manual_seed(seed)
    flat = torch.rand(points, 2)
    centres = torch.rand(4, 2)
    radii = 0.1 + 0.1 * torch.rand(4)
    heights = (radii**2 - torch.cdist(flat, centres) ** 2).clamp(min=0).sqrt()
    height, dome = heights.max(1)
    label = (height > 0).long()
    surface = torch.where(height > 0, dome + 1, 0)  # The table is surface 0.
    color = torch.rand(5, 3)[surface] + 0.05 * torch.randn(points, 3)
    return torch.cat([flat, height[:, None]], 1) - 0.5, color - 0.5, label


def load_scenes(folder: Path | None, split: str) -> list[Scene]:
    """Read the scenes of ``folder / split``, or generate some if there is no folder."""
    if folder is None:
        seeds = range(32) if split == "train" else range(32, 40)
        return [generated_scene(seed) for seed in seeds]
    scenes = []
    for cloud in map(ts.io.read, sorted((folder / split).iterdir())):
        if cloud.color is None or "label" not in cloud.attributes:
            raise SystemExit(f"the clouds in {folder / split} need colour and a field `label`")
        pos = (cloud.pos - cloud.pos.mean(0)).float()
        scenes.append((pos, cloud.color / 255 - 0.5, cloud.attributes["label"].long()))
    return scenes


def collate(scenes: list[Scene], device: torch.device) -> tuple[Tensor, ...]:
    """Join scenes into flat positions, colours and labels, with the scene of each point."""
    pos, color, label = (torch.cat(parts) for parts in zip(*scenes, strict=True))
    sizes = torch.tensor([len(scene[0]) for scene in scenes])
    batch = torch.repeat_interleave(sizes)
    return pos.to(device), color.to(device), label.to(device), batch.to(device)


def layer(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs), nn.ReLU())


@cache
def tuned_quick_fps(size: int) -> Callable[..., object]:
    """Return fpsample's QuickFPS, at the tree height that is fastest for a cloud of this size."""
    import fpsample

    with torch.random.fork_rng():
        points = generated_scene(0, size)[0].numpy()
    samplers = [
        partial(fpsample.bucket_fps_kdline_sampling, n_samples=size // 4, h=height, start_idx=0)
        for height in range(1, size.bit_length() - 3)
    ]
    return min(samplers, key=lambda sampler: min(repeat(partial(sampler, points), number=1)))


def quick_fps(pos: Tensor, batch: Tensor) -> Tensor:
    """Pick a quarter of each cloud with QuickFPS."""
    picks = []
    start = 0
    for cloud in pos.split(batch.bincount().tolist()):
        sampler = tuned_quick_fps(len(cloud))
        index = sampler(cloud.numpy()).astype(int)
        picks.append(start + torch.from_numpy(index))
        start += len(cloud)
    return torch.cat(picks)


def three_neighbours(
    x: Tensor, centres: Tensor, pos: Tensor, clouds: Tensor, batch: Tensor
) -> Tensor:
    """Interpolate ``x`` from the three nearest centres, by inverse squared distance (3NN)."""
    three = ts.knn(centres, pos, 3, clouds, batch)[1].view(-1, 3)
    weight = 1 / (centres[three] - pos[:, None]).square().sum(2).clamp(min=1e-16)
    weight = weight / weight.sum(1, keepdim=True)
    return nn.functional.embedding_bag(three, x, per_sample_weights=weight, mode="sum")


class Network(nn.Module):
    """Three levels down and up. Only the sampling and the way back up depend on ``layers``."""

    def __init__(self, classes: int, layers: str, fps: Callable[..., Tensor] = ts.fps) -> None:
        super().__init__()
        pairs = list(pairwise(WIDTHS))
        self.layers = layers
        self.fps = fps
        self.first = layer(6, WIDTHS[0])
        self.last = nn.Linear(WIDTHS[0], classes)
        self.down = nn.ModuleList(layer(fine + 3, coarse) for fine, coarse in pairs)
        self.narrow = nn.ModuleList(layer(coarse, fine) for fine, coarse in pairs)
        self.up = nn.ModuleList(layer(2 * fine, fine) for fine, _ in pairs)

    def forward(self, pos: Tensor, color: Tensor, batch: Tensor) -> Tensor:
        x = self.first(torch.cat([pos, color], 1))
        x = self.descend(x, pos, batch, level=0)
        return self.last(x)

    def descend(self, x: Tensor, pos: Tensor, batch: Tensor, level: int) -> Tensor:
        """Pool ``x`` to the next level, run the levels below, and bring the result back up."""
        if level == len(self.down):
            return x
        if self.layers == "random+3NN":
            index = ts.baselines.random(pos, batch, RATIO, generator=torch.default_generator)
        elif self.layers == "FPS+3NN":
            index = self.fps(pos, batch)
        elif self.layers == "coverage+upsample":
            index = ts.coverage_sample(pos, batch, RATIO)
        else:
            graph = ts.build_graph(pos, batch)
            index = ts.coverage_sample(pos, batch, RATIO, graph=graph)
        centres = pos[index]
        clouds = batch[index]

        near = ts.knn(pos, centres, NEIGHBOURS, batch, clouds)[1]
        offsets = (pos[near] - centres.repeat_interleave(NEIGHBOURS, 0)) * 40 / 2**level
        groups = self.down[level](torch.cat([x.index_select(0, near), offsets], 1))
        coarse = groups.view(len(index), NEIGHBOURS, -1).max(1).values
        coarse = self.descend(coarse, centres, clouds, level + 1)
        coarse = self.narrow[level](coarse)

        if self.layers == "coverage+GLR":
            fine = ts.reconstruct(coarse, index, graph)
        elif self.layers == "coverage+upsample":
            fine = ts.upsample(coarse, centres, pos, clouds, batch)
        else:
            fine = three_neighbours(coarse, centres, pos, clouds, batch)
        return self.up[level](torch.cat([x, fine], 1))


def train(model: nn.Module, scenes: list[Scene], args: argparse.Namespace, seed: int) -> float:
    """Train the model, and return the median seconds of a step."""
    generator = torch.Generator().manual_seed(seed)
    steps = math.ceil(len(scenes) / args.batch_size)
    optimiser = torch.optim.AdamW(model.parameters())
    seconds = []
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=args.epochs * steps)
    model.train()
    for _ in range(args.epochs):
        for chosen in torch.randperm(len(scenes), generator=generator).split(args.batch_size):
            pos, color, label, batch = collate([scenes[i] for i in chosen], args.device)
            start = time.perf_counter()
            optimiser.zero_grad()
            loss = nn.functional.cross_entropy(model(pos, color, batch), label)
            loss.backward()
            optimiser.step()
            schedule.step()
            loss.item()  # Waits for the device.
            seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


@torch.no_grad()
def mean_iou(model: nn.Module, scenes: list[Scene], classes: int, device: torch.device) -> float:
    """Measure the intersection over union on all scenes, as a mean over the classes."""
    model.eval()
    confusion = torch.zeros(classes * classes)
    for scene in scenes:
        pos, color, label, batch = collate([scene], device)
        pairs = label * classes + model(pos, color, batch).argmax(1)
        confusion += pairs.bincount(minlength=classes * classes).cpu()
    confusion = confusion.view(classes, classes)
    hits = confusion.diagonal()
    union = confusion.sum(0) + confusion.sum(1) - hits
    return float((hits / union).nanmean())


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="without it, scenes are generated")
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--batch-size", type=int, default=3)
    parser.add_argument("--device", type=torch.device, default="cpu")
    return parser


def count_classes(scenes: list[Scene]) -> int:
    return 1 + max(int(scene[2].max()) for scene in scenes)


def main() -> None:
    parser = make_parser()
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=LAYERS, help="which to run")
    parser.add_argument("--own-fps", action="store_true", help="give the rival torchsample.fps")
    args = parser.parse_args()
    own_fps = args.own_fps or args.device.type != "cpu" or not find_spec("fpsample")
    print(f"The rival samples with {'torchsample.fps' if own_fps else 'QuickFPS'}.")
    learn = load_scenes(args.data, "train")
    test = load_scenes(args.data, "test")
    classes = count_classes(learn + test)
    scores = {name: [] for name in args.layers}
    seconds = {name: [] for name in args.layers}
    for seed in range(args.seeds):  # In turn, so that a busy spell hits all alike.
        for name in args.layers:
            torch.manual_seed(seed)
            model = Network(classes, name, ts.fps if own_fps else quick_fps).to(args.device)
            seconds[name].append(train(model, learn, args, seed))
            scores[name].append(mean_iou(model, test, classes, args.device))
    for name in args.layers:
        score = statistics.mean(scores[name])
        each = ", ".join(f"{s:.3f}" for s in scores[name])
        step = statistics.median(seconds[name])
        print(f"{name}: mIoU {score:.3f} ({each}), {1000 * step:.0f} ms a step")


if __name__ == "__main__":
    main()
