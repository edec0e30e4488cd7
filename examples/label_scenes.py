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

COLOUR_SCALE = 0.15  # The distance that a full step in one colour channel counts for.
SHADES = torch.tensor([[0.75, 0.75, 0.78], [0.2, 0.45, 0.75], [0.9, 0.1, 0.1]])
WRONG = 2  # The shade of an error. The classes take the other two in turn.


def guess_labels(pos: Tensor, color: Tensor, known: Tensor, index: Tensor) -> dict[str, Tensor]:
    """Run each method in space alone, and with colour as three more coordinates."""
    spaces = {"": pos, ", with colour": torch.cat([pos, COLOUR_SCALE * color], 1)}
    guesses = {}
    for space, points in spaces.items():
        nearest = ts.nearest(points, points[index])
        guesses[f"nearest label{space}"] = known[nearest]

        classes = one_hot(known).float()
        votes = ts.upsample(classes, points[index], points, k=3, weights="inverse_distance")
        guesses[f"3NN{space}"] = votes.argmax(1)

        probabilities = ts.propagate_labels(known, index, ts.build_graph(points))
        guesses[f"propagate_labels{space}"] = probabilities.argmax(1)
    return guesses


def mean_iou(guess: Tensor, label: Tensor) -> float:
    """Measure the intersection over union, as a mean over the classes."""
    guess = one_hot(guess, int(label.max()) + 1).bool()
    label = one_hot(label).bool()
    intersection = (guess & label).sum(0)
    union = (guess | label).sum(0)
    return float((intersection / union).nanmean())


def draw(path: Path, pos: Tensor, label: Tensor, index: Tensor, guesses: dict[str, Tensor]) -> None:
    """Draw the true labels beside the guesses that used colour, with their errors in red."""
    figure = Figure(figsize=(13, 3.2), layout="constrained")
    panels = {"truth, and the given labels": label}
    panels |= {name: guess for name, guess in guesses.items() if "colour" in name}
    for axes, (title, guess) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        shade = torch.where(guess == label, guess % 2, WRONG)
        axes.scatter(pos[:, 0], -pos[:, 1], s=3, c=SHADES[shade].numpy())
        if guess is label:
            axes.scatter(pos[index, 0], -pos[index, 1], s=8, c="black")
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig(path, dpi=70)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="without it, scenes are generated")
    parser.add_argument("--share", type=float, default=0.01, help="of the labels that are given")
    parser.add_argument("--picture", type=Path, default=Path("labels.png"), help="errors are red")
    args = parser.parse_args()
    if args.data:
        scenes = load_scenes(args.data, "test")
    else:
        scenes = [generated_scene(seed, 8192) for seed in range(8)]
    generator = torch.Generator().manual_seed(0)
    results = []
    for pos, color, label in scenes:
        count = max(int(args.share * len(pos)), 1)
        index = torch.randperm(len(pos), generator=generator)[:count]
        results.append(guess_labels(pos, color, label[index], index))
    truth = torch.cat([label for _, _, label in scenes])
    for name in results[0]:
        guess = torch.cat([guesses[name] for guesses in results])
        print(f"{name}: mIoU {mean_iou(guess, truth):.3f}")
    draw(args.picture, pos, label, index, results[-1])


if __name__ == "__main__":
    main()
