"""Learn edge weights through the GLR layer on crops of one cloud, and try them on another.

    python examples/learn_weights.py [--data FOLDER] [--train NAME] [--test NAME]

The network sees geometry alone, so a decoder could run it too.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn

import torchsample as ts


def generated_cloud(seed: int) -> tuple[Tensor, Tensor]:
    """A ball with smooth colours."""
    torch.manual_seed(seed)
    pos = nn.functional.normalize(torch.randn(20_000, 3))
    return pos, 127.5 + 127.5 * torch.sin(6 * pos @ torch.randn(3, 3))


def load_cloud(path: Path) -> tuple[Tensor, Tensor]:
    cloud = ts.io.read(path)
    if cloud.color is None:
        raise SystemExit(f"{path} has no colour")
    return (cloud.pos - cloud.pos.mean(0)).float(), cloud.color


def edge_features(pos: Tensor, graph: ts.Graph, index: Tensor) -> Tensor:
    around = pos[ts.knn(pos, pos, 12)[1].view(-1, 12)]
    centred = around - around.mean(1, keepdim=True)
    normal = torch.linalg.eigh(centred.mT @ centred).eigenvectors[:, :, 0]
    spacing = (around - pos[:, None]).norm(dim=2).mean(1).clamp(min=1e-9)
    sampled = torch.zeros(len(pos)).index_fill(0, index, 1)
    i, j = graph.edge_index
    edge = (pos[j] - pos[i]) / spacing[i, None]
    pull = torch.zeros(len(pos)).index_add(0, i, graph.edge_weight * sampled[j]) / graph.degree
    columns = [edge.norm(dim=1), graph.edge_weight, (normal[i] * normal[j]).sum(1).abs()]
    columns += [(edge * normal[i]).sum(1).abs(), sampled[i], sampled[j], pull[i], pull[j]]
    return torch.stack(columns, 1)


def rebuild(network: nn.Module, pos: Tensor, color: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
    """The colours from the adaptive weights, and from the learned ones."""
    graph = ts.build_graph(pos)
    index = ts.coverage_sample(pos, ratio=ratio, graph=graph)
    change = torch.cat(
        [network(part)[:, 0] for part in edge_features(pos, graph, index).split(2**18)]
    )
    learned = graph.with_weights(graph.edge_weight * (4 * (change / 4).tanh()).exp())
    return ts.reconstruct(color[index], index, graph), ts.reconstruct(color[index], index, learned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="without it, clouds are generated")
    parser.add_argument("--train", default="longdress.ply")
    parser.add_argument("--test", default="loot.ply")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--ratio", type=float, default=0.25)
    args = parser.parse_args()
    (pos, color), test = (
        load_cloud(args.data / name) if args.data else generated_cloud(seed)
        for seed, name in enumerate((args.train, args.test))
    )

    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Linear(8, 24), nn.SiLU(), nn.Linear(24, 24), nn.SiLU(), nn.Linear(24, 1)
    )
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=args.steps)
    for centre in pos[torch.randint(len(pos), (args.steps,))]:
        crop = (pos - centre).norm(dim=1).topk(min(4096, len(pos)), largest=False).indices
        learned = rebuild(network, pos[crop], color[crop], args.ratio)[1]
        optimiser.zero_grad()
        (learned - color[crop]).square().mean().add(1e-3).log().backward()
        optimiser.step()
        schedule.step()

    with torch.no_grad():
        before, after = (ts.psnr(x, test[1]) for x in rebuild(network, *test, args.ratio))
    print(f"test PSNR_rgb {before:.2f} dB, learned {after:.2f} dB, gain {after - before:.2f}")


if __name__ == "__main__":
    main()
