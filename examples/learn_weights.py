"""Learn to rebuild sampled chroma along the luma, and try it on clouds that were not trained on.

    python examples/learn_weights.py [--data FOLDER] [--train NAME ...] [--test NAME ...]

FOLDER has a coloured cloud NAME.ply for each name. Training and tests use crops of them.
"""

import zlib
from collections import defaultdict
from functools import cache
from pathlib import Path

import torch
from guided_common import Cloud, Method, make_controls, make_parser, print_table, train
from matplotlib.figure import Figure
from torch import Tensor

import torchsample as ts
from torchsample.nn import GuidedReconstruction

TRAINING_RATIOS = (0.05, 0.25)
TEST_RATIOS = (0.03, 0.25)
LUMA_SCALE = 30  # In the fixed solve, black and white lie this many mean edge lengths apart.
PRIOR = "The layer with `solve=False`"
LAYER = "The layer"


@cache
def load_cloud(folder: Path | None, name: str) -> tuple[Tensor, Tensor]:
    """Read positions and colours, or without a folder generate a ball with coloured patches."""
    if folder is None:
        torch.manual_seed(zlib.crc32(name.encode()))
        pos = torch.nn.functional.normalize(torch.randn(3000, 3))
        return pos, 255 * torch.rand(30, 3)[ts.nearest(pos, pos[:30])]
    cloud = ts.io.read(folder / f"{name}.ply")
    if cloud.color is None:
        raise SystemExit(f"{name}.ply has no colour")
    return cloud.pos, cloud.color


def crop(pos: Tensor, color: Tensor, points: int, seed: int) -> Cloud:
    """Take the points around a random one, with their chroma as values and their luma as guide."""
    centre = pos[torch.randint(len(pos), (), generator=torch.Generator().manual_seed(seed))]
    keep = (pos - centre).norm(dim=1).topk(min(points, len(pos)), largest=False).indices.sort()[0]
    near = (pos[keep] - centre).float()
    yuv = ts.rgb_to_yuv(color[keep]) / 255
    return Cloud(yuv[:, 1:], yuv[:, :1], ts.build_graph(near), GuidedReconstruction.describe(near))


def sample(cloud: Cloud, ratio: float) -> Tensor:
    return ts.coverage_sample(cloud.graph.pos, ratio=ratio, graph=cloud.graph)


def learn(crops: list[Cloud], solve: bool, steps: int) -> Method:
    def measure_loss(rebuild: Method, step: int) -> Tensor:
        cloud = crops[torch.randint(len(crops), ())]
        chroma = rebuild(cloud, sample(cloud, TRAINING_RATIOS[step % 2]))
        return (chroma - cloud.values).square().mean().add(1e-9).log()

    return train(GuidedReconstruction(guide_channels=1, solve=solve), measure_loss, steps)


def scale_luma(cloud: Cloud) -> float:
    start, end = cloud.graph.pos[cloud.graph.edge_index]
    return LUMA_SCALE * float((end - start).norm(dim=1).mean())


def measure_gain(method: Method, usual: Method, cloud: Cloud, ratio: float) -> float:
    """Measure the PSNR from coverage samples, above that of ``usual`` from farthest points."""
    ours = method(cloud, sample(cloud, ratio))
    theirs = usual(cloud, ts.fps(cloud.graph.pos, ratio=ratio))
    return float(ts.psnr(ours, cloud.values) - ts.psnr(theirs, cloud.values))


def draw(path: Path, cloud: Cloud, methods: dict[str, Method]) -> None:
    """Draw the guide, the true chroma and each reconstruction, seen along the thinnest axis."""
    index = sample(cloud, TEST_RATIOS[0])
    chroma = {"The true chroma": cloud.values}
    chroma |= {f"{name}, from {TEST_RATIOS[0]:.0%}": f(cloud, index) for name, f in methods.items()}
    panels = {"The guide: luma": cloud.guide.expand(-1, 3)}
    for title, uv in chroma.items():
        yuv = torch.cat([torch.full_like(cloud.guide, 0.5), uv], 1)
        panels[title] = ts.yuv_to_rgb(255 * yuv) / 255
    centred = cloud.graph.pos - cloud.graph.pos.mean(0)
    x, y, _ = torch.linalg.svd(centred, full_matrices=False).Vh @ centred.T
    figure = Figure(figsize=(13, 3.4), layout="constrained")
    for axes, (title, color) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.scatter(x, y, s=3, c=color.clamp(0, 1).numpy(), linewidths=0.5)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig(path, dpi=70)


def main() -> None:
    parser = make_parser(__doc__, "chroma.png")
    parser.add_argument("--train", nargs="+", default=["loot", "scannet0011", "autzen"])
    parser.add_argument("--test", nargs="+", default=["longdress", "office1", "lion"])
    args = parser.parse_args()
    if args.data is None:
        args.train = ["ball 1"]
        args.test = ["ball 2"]
    crops = [crop(*load_cloud(args.data, n), 4096, seed) for n in args.train for seed in range(8)]
    tests = [crop(*load_cloud(args.data, name), 30_000, seed=1) for name in args.test]
    methods = make_controls(scale_luma)
    scores = defaultdict(list)
    for seed in range(args.seeds):
        for name in (PRIOR, LAYER):
            torch.manual_seed(seed)
            methods[name] = learn(crops, name != PRIOR, args.steps)
        for name, method in methods.items():
            usual = methods["3NN"]
            gains = [measure_gain(method, usual, c, ratio) for c in tests for ratio in TEST_RATIOS]
            scores[name].append(gains)
    columns = [f"{name}, {ratio:.0%}" for name in args.test for ratio in TEST_RATIOS]
    print_table(["dB above FPS+3NN", *columns], scores, digits=2)
    draw(args.picture, tests[0], {name: methods[name] for name in ("3NN", LAYER)})


if __name__ == "__main__":
    main()
