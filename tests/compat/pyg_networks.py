"""Networks of PyG's own layers, trained in a process without pyg-lib and torch-cluster."""

import sys

sys.modules.update(pyg_lib=None, torch_cluster=None)

import torch  # noqa: E402
import torch_geometric.transforms as T  # noqa: E402
from torch_geometric import nn, typing  # noqa: E402
from torch_geometric.data import Data  # noqa: E402
from torch_geometric.loader import DataLoader  # noqa: E402

import torchsample as ts  # noqa: E402


class PointNet2(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.PointNetConv(nn.MLP([6, 16, 16]), add_self_loops=False)
        self.up = nn.MLP([19, 16, 2], norm=None)

    def forward(self, pos, batch):
        index = nn.fps(pos, batch, 0.5)
        row, col = nn.radius(pos, pos[index], 0.4, batch, batch[index], 16)
        x = self.down((pos, pos[index]), (pos, pos[index]), torch.stack([col, row]))
        return self.up(
            torch.cat([nn.knn_interpolate(x, pos[index], pos, batch[index], batch), pos], 1)
        )


class DGCNN(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.DynamicEdgeConv(nn.MLP([6, 16, 16]), 8)
        self.second = nn.DynamicEdgeConv(nn.MLP([32, 16, 2]), 8)

    def forward(self, pos, batch):
        return self.second(self.first(pos, batch), batch)


class Clouds(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, number):
        data = T.GridSampling(0.1)(Data(pos=torch.rand(200, 3)))
        picks = nn.fps(data.pos, ratio=0.25)
        assert torch.equal(picks, picks.sort().values)  # The worker has the sampler too.
        return T.KNNGraph(4)(T.RadiusGraph(0.3)(data))


def main():
    ts.compat.enable_pyg()
    ts.compat.enable_pyg()
    torch.manual_seed(0)
    pos, batch = torch.rand(256, 3), torch.arange(256) // 128
    label = (pos[:, 2] > 0.5).long()
    for model in (PointNet2(), DGCNN()):
        optimiser = torch.optim.Adam(model.parameters(), 0.02)
        for _ in range(60):
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(model(pos, batch), label).backward()
            optimiser.step()
        assert (model(pos, batch).argmax(1) == label).float().mean() > 0.9
    assert nn.XConv(3, 5, 3, 4, hidden_channels=2)(pos, pos, batch).shape == (256, 5)
    assert nn.GravNetConv(3, 5, 2, 2, 4)(pos, batch).shape == (256, 5)
    assert torch.equal(nn.nearest(pos, pos, batch, batch), torch.arange(256))
    assert torch.equal(nn.knn_graph(pos, 3, batch), ts.knn_graph(pos, 3, batch))
    assert torch.equal(nn.voxel_grid(pos, 0.3, batch), ts.voxel_grid(pos, 0.3, batch))
    assert nn.radius_graph(pos, 9.0, batch, max_num_neighbors=5).shape == (2, 5 * 256)
    ts.compat.enable_pyg(sampler="coverage")
    assert torch.equal(nn.fps(pos, batch, 0.25, False), ts.coverage_sample(pos, batch, 0.25))
    for context in ("fork", "spawn"):
        (data,) = DataLoader(Clouds(), 2, num_workers=1, multiprocessing_context=context)
        assert data.num_edges == 4 * data.num_nodes < 1600
    assert not any(
        getattr(typing, f"WITH_{n}", False) for n in ("PYG_LIB", "TORCH_CLUSTER", "GRACLUS")
    )
    print("trained")


if __name__ == "__main__":
    main()
