"""A pyramid serves only its own points, and a transform keeps what the user has set."""

import pickle

import pytest
import torch
from clouds import scatter, seeded, sheet
from new_process import run_script
from torch_geometric import transforms
from torch_geometric.data import Batch, Data, InMemoryDataset
from torch_geometric.utils import grid

import torchsample as ts

PYRAMID = ts.transforms.Pyramid([ts.nn.CoverageSample(), ts.nn.FPS()])


def make_pyramid(points=500, seed=0):
    return PYRAMID(Data(pos=sheet(points, seed)))


def move_positions(change):
    def transform(data):
        data.pos = change(data.pos)
        return data

    return transform


def shuffle(values):
    return values[torch.randperm(len(values), generator=seeded())]


@pytest.mark.parametrize(
    "change",
    [
        transforms.FixedPoints(500),
        transforms.FixedPoints(500, replace=False),
        transforms.FixedPoints(300, replace=False),
        lambda data: data.subgraph(torch.arange(400)),
        move_positions(shuffle),
        move_positions(lambda pos: pos[:400]),
        move_positions(lambda pos: 2 * pos.flip(0)),
        move_positions(lambda pos: pos[torch.arange(500) % 380]),
        move_positions(lambda pos: torch.cat([shuffle(pos[:150]), pos[150:]])),
    ],
)
@pytest.mark.parametrize("is_batched", [False, True])
def test_a_pyramid_whose_points_were_shuffled_or_cropped_is_refused(change, is_batched):
    data = change(make_pyramid())
    if is_batched:
        other = make_pyramid(200, 1)
        if "num_nodes" in data:
            other.num_nodes = 200
        data = Batch.from_data_list([other, data])
    with pytest.raises(ValueError, match="put Pyramid after"):
        _ = data.pyramid


def test_a_scan_in_rings_that_was_sorted_along_an_axis_is_refused():
    turn = torch.linspace(0, 20 * torch.pi, 2000)
    pos = (10 + turn[:, None] / 6) * torch.stack([turn.cos(), turn.sin()], 1)
    data = PYRAMID(Data(pos=pos))
    data.pos = pos[pos[:, 0].argsort()]
    with pytest.raises(ValueError, match="put Pyramid after"):
        _ = data.pyramid


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "change",
    [
        transforms.ToSparseTensor(),
        transforms.ToUndirected(),
        lambda data: data.sort(sort_by_row=False),
        lambda data: data.edge_subgraph(torch.arange(100)),
    ],
)
def test_a_change_of_edge_index_leaves_the_levels_as_they_were(change):
    edge_index, pos = grid(12, 15)
    pyramid = ts.transforms.Pyramid([ts.nn.CoverageSample()], edges=True)
    data = pyramid(Data(pos=pos, edge_index=edge_index))
    index, graph = change(data.clone()).pyramid[0]
    assert torch.equal(index, data.pyramid[0].index)
    assert torch.equal(graph.edge_index, edge_index)


def test_a_dataset_of_pyramids_can_be_sent_to_a_worker():
    items = [make_pyramid(points) for points in (100, 120, 90)]
    dataset = InMemoryDataset()
    dataset.data, dataset.slices = dataset.collate(items)
    for sent, item in zip(pickle.loads(pickle.dumps(dataset)), items, strict=True):
        assert torch.equal(sent.pyramid[1].graph.edge_index, item.pyramid[1].graph.edge_index)


def test_a_pyramid_of_an_earlier_release_is_refused_too():
    data = make_pyramid()
    del data.pyramid_0_numbers, data.pyramid_0_locality
    assert len(data.pyramid) == 2
    with pytest.raises(ValueError, match="damaged"):
        _ = transforms.FixedPoints(500, replace=False)(data).pyramid


@pytest.mark.parametrize("points", [1, 5, 32, 40, 500])
def test_rotation_scaling_and_jitter_leave_a_pyramid_usable(points):
    torch.manual_seed(0)
    augment = transforms.Compose(
        [
            transforms.RandomRotate(180),
            transforms.RandomShear(0.3),
            transforms.RandomScale((0.5, 2)),
            transforms.RandomFlip(0),
            transforms.RandomJitter(0.05),
        ]
    )
    data = Batch.from_data_list([augment(make_pyramid(points, seed)) for seed in range(8)])
    index, graph = data.pyramid[0]
    assert torch.equal(graph.pos, data.pos) and len(index) == 8 * max(points // 4, 1)


@pytest.mark.parametrize("transform", [ts.transforms.Sample(ts.nn.FPS()), PYRAMID])
def test_a_transform_keeps_the_attributes_of_the_user(transform):
    data = Data(pos=scatter(40), pyramid_features=scatter(40, 2), pyramid_0_name="first")
    data._source = "scan"
    result = transform(data)
    assert len(result.pyramid_features) == len(result.pos)
    assert (result.pyramid_0_name, result._source) == ("first", "scan")
    assert len(Batch.from_data_list([result, result]).pyramid_features) == 2 * len(result.pos)
    batch = Batch.from_data_list([data, data])
    batch._source = "scans"
    assert transform(batch)._source == "scans"


def test_sampling_refuses_an_adjacency_that_it_cannot_cut():
    table = Data(pos=scatter(40), adj=torch.zeros(40, 5, dtype=torch.long))
    batch = Batch.from_data_list([Data(pos=scatter(40), adj=torch.eye(40))] * 2)
    for data in (table, batch):
        with pytest.raises(ValueError, match="delete adj first"):
            ts.transforms.Sample(ts.nn.FPS())(data)


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize(
    "convert", [torch.clone, torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr]
)
def test_sampling_cuts_an_adjacency_matrix_to_the_kept_nodes(convert):
    pos = scatter(40)
    matrix = (scatter(40, 40) - 0.5).relu()
    result = ts.transforms.Sample(ts.nn.FPS())(Data(pos=pos, adj_t=convert(matrix)))
    index = ts.fps(pos)
    assert result.adj_t.layout == convert(matrix).layout
    assert torch.equal(result.adj_t.to_dense(), matrix[index][:, index])


@pytest.mark.slow
def test_a_cached_pyramid_loads_with_the_defaults_of_torch(tmp_path):
    InMemoryDataset.save([make_pyramid()] * 2, tmp_path / "dataset.pt")
    torch.save(make_pyramid(), tmp_path / "data.pt")
    torch.save(ts.build_graph(scatter(9)), tmp_path / "graph.pt")
    start = "import sys, torch, torchsample; torch.load('graph.pt')"
    start += "; assert 'torch_geometric' not in sys.modules"
    run_script(f"{start}; assert len(torch.load('data.pt').pyramid) == 2", cwd=tmp_path)
    run_script(f"{start}; torch.load('dataset.pt')", cwd=tmp_path)
