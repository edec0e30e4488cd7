"""Train a small PointNet++ that was written for pointnet2_ops, with each of the three samplers.

python examples/pointnet2.py
"""

import argparse

import torch
from torch import Tensor, nn

import torchsample as ts

ts.compat.enable("pointnet2_ops")

from pointnet2_ops.pointnet2_modules import PointnetFPModule, PointnetSAModule  # noqa: E402

POINTS = 256
BATCH_SIZE = 8


class PointNet2(nn.Module):
    """Labels each point. Nothing in it knows of torchsample."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.down1 = PointnetSAModule([0, 16, 32], npoint=64, radius=1.5, nsample=12)
        self.down2 = PointnetSAModule([32, 32, 64], npoint=16, radius=3.5, nsample=12)
        self.up2 = PointnetFPModule([64 + 32, 32])
        self.up1 = PointnetFPModule([32, 32])
        self.head = nn.Conv1d(32, classes, 1)

    def forward(self, xyz: Tensor) -> Tensor:
        xyz1, features1 = self.down1(xyz, None)
        xyz2, features2 = self.down2(xyz1, features1)
        features1 = self.up2(xyz1, xyz2, features1, features2)
        return self.head(self.up1(xyz, xyz1, None, features1))


def generate_scenes(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Generate tables at random heights, each with two domes. A point on a dome has label 1."""
    flat = torch.rand(count, POINTS, 2)
    centres = torch.rand(count, 2, 2)
    height = (0.3**2 - torch.cdist(flat, centres) ** 2).clamp(min=0).sqrt().amax(2)
    xyz = 10 * torch.cat([flat, (height + torch.rand(count, 1))[..., None]], 2)
    return xyz.to(device), (height > 0).long().to(device)


def train(steps: int, device: torch.device) -> float:
    """Train on new scenes in each step, and return the accuracy on further ones."""
    torch.manual_seed(0)
    model = PointNet2(classes=2).to(device)
    optimiser = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(steps):
        xyz, label = generate_scenes(BATCH_SIZE, device)
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(xyz), label).backward()
        optimiser.step()
    xyz, label = generate_scenes(32, device)
    with torch.no_grad():
        return (model.eval()(xyz).argmax(1) == label).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--device", type=torch.device, default="cpu")
    args = parser.parse_args()
    for sampler in ("fps", "coverage", "rabs"):
        ts.compat.enable("pointnet2_ops", sampler=sampler)
        print(f"{sampler:8} accuracy {train(args.steps, args.device):.3f}")


if __name__ == "__main__":
    main()
