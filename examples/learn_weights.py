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
    """Generate a ball with smooth colours."""
    torch.manual_seed(seed)
    pos = nn.functional.normalize(torch.randn(20_000, 3))
    return pos, 127.5 + 127.5 * torch.sin(6 * pos @ torch.randn(3, 3))


def load_cloud(path: Path) -> tuple[Tensor, Tensor]:
    cloud = ts.io.read(path)
    if cloud.color is None:
        raise SystemExit(f"{path} has no colour")
    return (cloud.pos - cloud.pos.mean(0)).float(), cloud.color


def edge_features(pos: Tensor, graph: ts.Graph, index: Tensor) -> Tensor:
    """Describe each edge by eight numbers, from the geometry and the samples' places."""
    neighbours = ts.knn(pos, pos, 12)[1].view(-1, 12)
    around = pos[neighbours]
    centred = around - around.mean(1, keepdim=True)
    normal = torch.linalg.eigh(centred.mT @ centred).eigenvectors[:, :, 0]
    spacing = (around - pos[:, None]).norm(dim=2).mean(1).clamp(min=1e-9)
    sampled = torch.zeros(len(pos)).index_fill(0, index, 1)
    i, j = graph.edge_index
    edge = (pos[j] - pos[i]) / spacing[i, None]
    # The share of each point's degree that leads to samples.
    pull = torch.zeros(len(pos)).index_add(0, i, graph.edge_weight * sampled[j]) / graph.degree
    length = edge.norm(dim=1)
    alignment = (normal[i] * normal[j]).sum(1).abs()
    height = (edge * normal[i]).sum(1).abs()  # Over the tangent plane.
    columns = [length, graph.edge_weight, alignment, height]
    columns += [sampled[i], sampled[j], pull[i], pull[j]]
    return torch.stack(columns, 1)


def rebuild(network: nn.Module, pos: Tensor, color: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
    """Sample a cloud, and rebuild its colours with the adaptive and with the learned weights."""
    graph = ts.build_graph(pos)
    index = ts.coverage_sample(pos, ratio=ratio, graph=graph)
    features = edge_features(pos, graph, index)
    output = torch.cat([network(part)[:, 0] for part in features.split(2**18)])
    factor = (4 * (output / 4).tanh()).exp()  # Within exp(-4) and exp(4).
    learned = graph.with_weights(graph.edge_weight * factor)
    samples = color[index]
    return ts.reconstruct(samples, index, graph), ts.reconstruct(samples, index, learned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="without it, clouds are generated")
    parser.add_argument("--train", default="longdress.ply")
    parser.add_argument("--test", default="loot.ply")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--ratio", type=float, default=0.25)
    args = parser.parse_args()
    if args.data:
        pos, color = load_cloud(args.data / args.train)
        test_pos, test_color = load_cloud(args.data / args.test)
    else:
        pos, color = generated_cloud(seed=0)
        test_pos, test_color = generated_cloud(seed=1)

    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Linear(8, 24), nn.SiLU(), nn.Linear(24, 24), nn.SiLU(), nn.Linear(24, 1)
    )
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=args.steps)
    for centre in pos[torch.randint(len(pos), (args.steps,))]:
        crop = (pos - centre).norm(dim=1).topk(min(4096, len(pos)), largest=False).indices
        _, learned = rebuild(network, pos[crop], color[crop], args.ratio)
        loss = (learned - color[crop]).square().mean().add(1e-3).log()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()

    with torch.no_grad():
        plain, learned = rebuild(network, test_pos, test_color, args.ratio)
    before = ts.psnr(plain, test_color)
    after = ts.psnr(learned, test_color)
    print(f"test PSNR_rgb {before:.2f} dB, learned {after:.2f} dB, gain {after - before:.2f}")


if __name__ == "__main__":
    main()
