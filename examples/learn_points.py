"""Learn which points to keep, through the confidence of a reconstruction.

    python examples/learn_points.py [CLOUD] [--picture OUT.png]

Every point is a sample with a confidence of its own. Each step draws a soft subset, in which a
point's odds follow its score, and the error of the reconstruction moves the scores.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsample as ts


def generated_cloud() -> tuple[Tensor, Tensor]:
    """Generate smooth shades with two sharp shapes."""
    pos = torch.rand(4096, 2)
    disc = (pos - 0.35).norm(dim=1) < 0.2
    bar = (pos[:, 0] - 0.78).abs() < 0.06
    red = torch.where(disc, 210.0, 60.0)
    green = 80 + 120 * pos[:, 1]
    blue = torch.where(bar, 40.0, 200.0)
    return pos, torch.stack([red, green, blue], 1)


def load_crop(path: Path) -> tuple[Tensor, Tensor]:
    """Read the 4,096 points of a cloud that are nearest to its middle row."""
    cloud = ts.io.read(path)
    if cloud.color is None:
        raise SystemExit(f"{path} has no colour")
    offset = cloud.pos - cloud.pos[len(cloud) // 2]
    rows = offset.norm(dim=1).argsort()[:4096]
    return offset[rows].float(), cloud.color[rows]


def learn(color: Tensor, graph: ts.Graph, count: int, steps: int) -> Tensor:
    """Train a score for each point, and return the ``count`` points that score best."""
    all_points = torch.arange(len(color))
    scores = torch.zeros(len(color), requires_grad=True)
    optimiser = torch.optim.Adam([scores], 15 / steps)
    for _ in range(steps):
        # A soft choice of the best, under logistic noise: near 1 above the threshold, else near 0.
        noisy = scores + 0.3 * torch.rand_like(scores).logit(1e-6)
        threshold = noisy.topk(count).values[-1]
        kept = (2 * (noisy - threshold)).sigmoid()
        # A kept point is all but fixed, and a dropped one all but free.
        confidence = 2 * kept**2 / (1.001 - kept) + 1e-6
        rebuilt = ts.reconstruct(color, all_points, graph, confidence=confidence)
        loss = (rebuilt - color).square().mean().log() + 4 * kept.mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return scores.topk(count).indices


def flatten(pos: Tensor) -> Tensor:
    """Project points on their two principal axes, for the picture."""
    if pos.shape[1] == 2:
        return pos
    axes = torch.linalg.svd(pos - pos.mean(0), full_matrices=False).Vh
    return pos @ axes[:2].T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "cloud", nargs="?", type=Path, help="a part of it is used; or one is generated"
    )
    parser.add_argument("--ratio", type=float, default=0.1)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--picture", type=Path, default=Path("points.png"))
    args = parser.parse_args()
    torch.manual_seed(0)
    pos, color = load_crop(args.cloud) if args.cloud else generated_cloud()
    graph = ts.build_graph(pos)
    sets = {"coverage": ts.coverage_sample(pos, ratio=args.ratio, graph=graph)}
    sets["adaptive"] = ts.adaptive_sample(color, pos, ratio=args.ratio, graph=graph)
    sets["learned"] = learn(color, graph, len(sets["coverage"]), args.steps)

    x, y = flatten(pos).T
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    for axes, (name, index) in zip(figure.subplots(1, 3), sets.items(), strict=True):
        rebuilt = ts.reconstruct(color[index], index, graph)
        title = f"{name}: {ts.psnr(rebuilt, color):.2f} dB"
        print(title)
        axes.scatter(x, y, s=22, c=(rebuilt / 255).clamp(0, 1).numpy(), linewidths=0)
        axes.scatter(x[index], y[index], s=4, c="black")
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig(args.picture, dpi=60)


if __name__ == "__main__":
    main()
