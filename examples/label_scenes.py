"""Label whole scenes from a few clicks, with a layer that learns to follow shape and colour.

    python examples/label_scenes.py [--data FOLDER] [--picture OUT.png]

FOLDER is as for segmentation.py. The sensor is at the origin of each scene.
"""

from collections import defaultdict
from pathlib import Path

import torch
from guided_common import Cloud, Method, make_controls, make_parser, print_table, train
from matplotlib.figure import Figure
from segmentation import generated_scene
from torch import Tensor
from torch.nn.functional import nll_loss, one_hot

import torchsample as ts
from torchsample.nn import GuidedReconstruction

CLICKS = (20, 82)
COLOUR_SCALE = 0.15  # In the fixed solve, a full step in one colour channel is this distance.
SHADES = torch.tensor([[0.75, 0.75, 0.78], [0.2, 0.45, 0.75], [0.9, 0.1, 0.1]])
WRONG = 2  # The shade of an error. The classes take the other two in turn.
PRIOR = "The layer with `solve=False`"
LAYER = "The layer"
WITH_NORMAL = "The layer with `normal=`"


def load_scenes(folder: Path | None, split: str, faces_sensor: bool) -> list[Cloud]:
    if folder is None:
        scenes = [
            generated_scene(seed) for seed in (range(32) if split == "train" else range(32, 40))
        ]
    else:
        clouds = map(ts.io.read, sorted((folder / split).iterdir()))
        scenes = [(c.pos, c.color / 255, c.attributes["label"].long()) for c in clouds]
    classes = 1 + max(int(label.max()) for _, _, label in scenes)
    prepared = []
    for pos, color, label in scenes:
        geometry = GuidedReconstruction.describe(pos, normal=-pos if faces_sensor else None)
        prepared.append(
            Cloud(one_hot(label, classes).float(), color, ts.build_graph(pos), geometry)
        )
    return prepared


def click(scene: Cloud, count: int) -> Tensor:
    return torch.randperm(len(scene.values))[:count]


def learn(scenes: list[Cloud], solve: bool, steps: int) -> Method:
    def measure_loss(rebuild: Method, step: int) -> Tensor:
        scene = scenes[torch.randint(len(scenes), ())]
        scores = rebuild(scene, click(scene, CLICKS[step % 2]))
        return nll_loss((scores.clamp(min=0) + 1e-3).log(), scene.values.argmax(1))

    return train(GuidedReconstruction(guide_channels=3, solve=solve), measure_loss, steps)


def measure_mean_iou(method: Method, scenes: list[Cloud], clicks: int) -> float:
    """Measure the intersection over union on all scenes, as a mean over the classes."""
    truth = torch.cat([scene.values for scene in scenes]).bool()
    scores = torch.cat([method(scene, click(scene, clicks)) for scene in scenes])
    guess = one_hot(scores.argmax(1), truth.shape[1]).bool()
    return float(((guess & truth).sum(0) / (guess | truth).sum(0)).nanmean())


def draw(path: Path, scene: Cloud, methods: dict[str, Method]) -> None:
    """Draw the true labels and the clicks beside each guess, with its errors in red."""
    index = click(scene, CLICKS[0])
    label = scene.values.argmax(1)
    guesses = {name: method(scene, index).argmax(1) for name, method in methods.items()}
    panels = {f"The truth, and {len(index)} clicks": label, **guesses}
    x, y = scene.graph.pos[:, 0], -scene.graph.pos[:, 1]
    figure = Figure(figsize=(13, 3.2), layout="constrained")
    for axes, (title, guess) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        shade = torch.where(guess == label, guess % 2, WRONG)
        axes.scatter(x, y, s=3, c=SHADES[shade].numpy())
        axes.scatter(x[index], y[index], s=12, c="black")
        axes.set(title=title.replace("`", ""), aspect="equal", xticks=[], yticks=[])
    figure.savefig(path, dpi=70)


def main() -> None:
    args = make_parser(__doc__, "clicks.png").parse_args()
    plain = {split: load_scenes(args.data, split, False) for split in ("train", "test")}
    facing = {split: load_scenes(args.data, split, True) for split in ("train", "test")}
    methods = make_controls(lambda scene: COLOUR_SCALE)
    scores = defaultdict(list)
    for seed in range(args.seeds):
        for name, scenes in {PRIOR: plain, LAYER: plain, WITH_NORMAL: facing}.items():
            torch.manual_seed(seed)
            methods[name] = learn(scenes["train"], name != PRIOR, args.steps)
        for name, method in methods.items():
            torch.manual_seed(seed)  # All methods get the same clicks.
            test = (facing if name == WITH_NORMAL else plain)["test"]
            scores[name].append([measure_mean_iou(method, test, clicks) for clicks in CLICKS])
    print_table(["mIoU", *(f"{clicks} clicks a scene" for clicks in CLICKS)], scores, digits=3)
    shown = {name: methods[name] for name in ("3NN", PRIOR, LAYER)}
    draw(args.picture, plain["test"][-1], shown)


if __name__ == "__main__":
    main()
