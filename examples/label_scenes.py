"""Label whole scenes from 1% of their labels, beside the nearest label and 3NN.

    python examples/label_scenes.py [--data FOLDER] [--picture OUT.png]

FOLDER is as for segmentation.py; its test/ is used.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from segmentation import generated_scene, load_scenes
from torch import Tensor
from torch.nn.functional import one_hot

import torchsample as ts


def guesses(pos: Tensor, color: Tensor, known: Tensor, index: Tensor) -> dict[str, Tensor]:
    """Each method in space alone, and with colour as three more coordinates."""
    found = {}
    for space, points in (("", pos), (", with colour", torch.cat([pos, 0.15 * color], 1))):
        votes = ts.upsample(
            one_hot(known).float(), points[index], points, k=3, weights="inverse_distance"
        )
        found[f"nearest label{space}"] = known[ts.nearest(points, points[index])]
        found[f"3NN{space}"] = votes.argmax(1)
        found[f"propagate_labels{space}"] = ts.propagate_labels(
            known, index, ts.build_graph(points)
        ).argmax(1)
    return found


def mean_iou(guess: Tensor, label: Tensor) -> float:
    guess = one_hot(guess, int(label.max()) + 1).bool()
    label = one_hot(label).bool()
    return float(((guess & label).sum(0) / (guess | label).sum(0)).nanmean())


def draw(path: Path, pos: Tensor, label: Tensor, index: Tensor, found: dict[str, Tensor]) -> None:
    figure = Figure(figsize=(13, 3.2), layout="constrained")
    panels = {
        "truth, and the given labels": label,
        **{n: g for n, g in found.items() if "colour" in n},
    }
    for axes, (title, guess) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        shades = torch.tensor([[0.75, 0.75, 0.78], [0.2, 0.45, 0.75], [0.9, 0.1, 0.1]])
        axes.scatter(
            pos[:, 0], -pos[:, 1], 3, shades[(guess % 2).masked_fill(guess != label, 2)].numpy()
        )
        if guess is label:
            axes.scatter(pos[index, 0], -pos[index, 1], 8, "black")
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig(path, dpi=70)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="without it, scenes are generated")
    parser.add_argument("--share", type=float, default=0.01, help="of the labels that are given")
    parser.add_argument("--picture", type=Path, default=Path("labels.png"), help="errors are red")
    args = parser.parse_args()
    scenes = (
        load_scenes(args.data, "test")
        if args.data
        else [generated_scene(n, 8192) for n in range(8)]
    )
    generator = torch.Generator().manual_seed(0)
    results = []
    for pos, color, label in scenes:
        index = torch.randperm(len(pos), generator=generator)[: max(int(args.share * len(pos)), 1)]
        results.append(guesses(pos, color, label[index], index))
    truth = torch.cat([scene[2] for scene in scenes])
    for name in results[0]:
        print(f"{name}: mIoU {mean_iou(torch.cat([found[name] for found in results]), truth):.3f}")
    draw(args.picture, pos, label, index, results[-1])


if __name__ == "__main__":
    main()
