import pickle

import pytest
import torch
from clouds import sheet
from torch.testing import assert_close
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.transforms import Compose

import torchsample as ts

SAMPLE = ts.transforms.Sample(ts.nn.CoverageSample(0.5))
PYRAMID = ts.transforms.Pyramid([ts.nn.CoverageSample(0.25), ts.nn.RAGS(0.5)])


def make(count):
    pos = sheet(count, count)
    edges = ts.knn_graph(pos, 6)
    face = ts.knn(pos, pos, 3)[1].view(-1, 3).T
    lengths = (pos[edges[0]] - pos[edges[1]]).norm(dim=1)
    fields = {"node": torch.arange(count), "scene": torch.tensor([count]), "name": f"n{count}"}
    return Data(2 * pos, edges, lengths, pos=pos, face=face, num_nodes=count, **fields)


def test_sample_keeps_everything_in_step():
    data = make(200)
    kept = SAMPLE(data)
    assert kept.validate() and kept.num_nodes == 100 and data.num_nodes == 200
    assert torch.equal(kept.node, ts.coverage_sample(data.pos, ratio=0.5))
    assert torch.equal(kept.x, 2 * kept.pos) and (kept.name, kept.scene) == ("n200", 200)
    assert_close(
        kept.edge_attr, (kept.pos[kept.edge_index[0]] - kept.pos[kept.edge_index[1]]).norm(dim=1)
    )
    assert set(map(tuple, kept.node[kept.face].T.tolist())) <= set(map(tuple, data.face.T.tolist()))


def test_sampling_a_batch_is_batching_samples():
    parts = [make(count) for count in (60, 131, 90)]
    batch = Batch.from_data_list(parts)
    batch.later = batch.pos[:, 0]
    actual, expected = SAMPLE(batch), Batch.from_data_list([SAMPLE(part) for part in parts])
    for key in ("pos", "x", "node", "edge_index", "edge_attr", "face", "batch", "ptr", "scene"):
        assert torch.equal(actual[key], expected[key]), key
    assert actual.num_nodes == 140 and torch.equal(actual.later, actual.pos[:, 0])
    assert torch.equal(actual[1].edge_index, expected[1].edge_index) and batch.num_nodes == 281


class Scenes(torch.utils.data.Dataset):
    def __len__(self):
        return 3

    def __getitem__(self, number):
        return PYRAMID(make(80 + 37 * number))


@pytest.mark.parametrize("source", ["workers", "batch", "pickle"])
def test_levels_batch_as_if_computed_on_the_batch(source):
    if source == "batch":
        batch = PYRAMID(Batch.from_data_list([make(80 + 37 * n) for n in range(3)]))
    else:
        (batch,) = DataLoader(Scenes(), 3, num_workers=source == "workers")
        batch = pickle.loads(pickle.dumps(batch)).to("cpu")
    pos, ids = batch.pos, batch.batch
    for sampler, (index, graph) in zip(PYRAMID.samplers, batch.pyramid, strict=True):
        fresh = ts.build_graph(pos, ids)
        assert torch.equal(index, sampler(pos, ids))
        assert_close(graph.adjacency().to_dense(), fresh.adjacency().to_dense())
        pooled = ts.nn.SamplePool(sampler, "mean")(pos, pos, ids, graph, index=index)
        assert_close(ts.nn.GLRUnpool()(pooled.x, pooled), ts.reconstruct(pooled.x, index, fresh))
        pos, ids = pooled.pos, pooled.batch
    assert torch.equal(batch[2].pyramid[1].index, Scenes()[2].pyramid[1].index)


def test_sampling_drops_stale_levels():
    assert Compose([PYRAMID, SAMPLE])(make(100)).pyramid == []


def test_data_without_positions_is_refused():
    with pytest.raises(ValueError, match="pos"):
        SAMPLE(Data(x=torch.ones(3, 1)))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.int32])
def test_narrow_indices_give_what_wide_ones_give(dtype):
    def sampler(pos, batch, graph=None):
        return ts.fps(pos, batch, 0.5).to(dtype)

    data = make(200)
    expected = ts.transforms.Sample(ts.nn.FPS(0.5))(data)
    data.face = data.face.to(dtype)
    kept = ts.transforms.Sample(sampler)(data)
    assert torch.equal(kept.node, expected.node) and torch.equal(kept.face, expected.face)
    batch = Batch.from_data_list([ts.transforms.Pyramid([sampler])(make(200))] * 2)
    assert torch.equal(batch.pyramid[0].index, torch.cat([expected.node, expected.node + 200]))


def test_a_sampler_that_cannot_be_called_is_named():
    with pytest.raises(TypeError, match="sampler must be callable"):
        ts.transforms.Sample(0.25)
    for samplers in (ts.nn.FPS(), [0.25]):
        with pytest.raises(TypeError, match="samplers must be"):
            ts.transforms.Pyramid(samplers)
