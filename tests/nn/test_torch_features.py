"""The layers under the compiler, export, autocast and the other tools of a training loop."""

import copy
import io
import pickle

import pytest
import torch
from clouds import ragged, scatter
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.data import Data

import torchsample as ts

pytestmark = pytest.mark.filterwarnings("ignore:the paper's weights")


class UNet(torch.nn.Module):
    def __init__(self, sampler=None, reduce="max"):
        super().__init__()
        torch.manual_seed(0)
        self.build = ts.nn.KNNGraph(learn_width=True)
        self.layers = torch.nn.ModuleList(torch.nn.Linear(n, 4) for n in (3, 4))
        self.pools = torch.nn.ModuleList(
            ts.nn.SamplePool(sampler or ts.nn.CoverageSample(0.3), r) for r in (reduce, "mean")
        )
        self.unpools = torch.nn.ModuleList(ts.nn.GLRUnpool(order) for order in (1, 2))

    def forward(self, pos, batch):
        first = self.pools[0](self.layers[0](pos), pos, batch, self.build(pos, batch))
        second = self.pools[1](self.layers[1](first.x).tanh(), first.pos, first.batch)
        return self.unpools[0](first.x + self.unpools[1](second.x, second), first)


class Functions(torch.nn.Module):
    def forward(self, pos, batch):
        graph = ts.build_graph(pos, batch)
        graph = graph.with_weights(graph.edge_weight * graph.degree[graph.edge_index[0]])
        index = ts.adaptive_sample(pos, pos, batch, graph=graph)
        rest = pos[index], pos, batch[index], batch
        edges = (
            ts.knn(*rest[:2], 2, *rest[2:]),
            ts.radius(*rest[:2], 0.4, *rest[2:]),
            ts.knn_graph(pos, 3, batch),
        )
        x = ts.interpolate(pos[index].sin(), *rest) + ts.neumann_reconstruct(
            pos[index], index, graph, 2
        )
        return x + sum(e.sum() for e in edges) % 7


class Local(torch.nn.Module):
    def forward(self, pos, batch):
        pooled = ts.nn.SamplePool(ts.nn.FPS(0.3), "max")(pos.sin(), pos, batch)
        index, graph = pooled.index, pooled.graph
        x = ts.nn.KNNUnpool()(pooled.x, pooled) + ts.nn.GLRUnpool("auto")(pooled.x, pooled)
        x = x + ts.reconstruct(pooled.x, index, graph, confidence=1 + pooled.x[:, 0].square())
        x = x + ts.propagate_labels(index % 3, index, graph, num_classes=3)
        others = (
            ts.nearest(pos, pooled.pos, batch, pooled.batch),
            ts.voxel_grid(pos, 0.5, batch),
            ts.radius_graph(pos, 0.4, batch, keep="first"),
            ts.coverage_sample(pos, batch, importance=pos[:, 0]),
        )
        return x + sum(t.sum() for t in others) % 7


def inputs(device, *sizes):
    pos, batch = ragged(sizes)
    return pos.float().to(device), batch.to(device)


def outcome(model, call, pos, batch):
    pos = pos.clone().requires_grad_()
    x = call(pos, batch)
    return x, torch.autograd.grad(x.square().mean(), [pos, *model.parameters()])


@pytest.mark.parametrize(
    ("make", "backend"),
    [
        (UNet, "inductor"),
        (lambda: UNet(ts.nn.RAGS(0.3), "select"), "aot_eager"),
        (lambda: UNet(ts.nn.RABS(num_samples=12), "fit"), "aot_eager"),
        (Functions, "aot_eager"),
        (Local, "inductor"),
    ],
    ids=["coverage", "rags", "rabs", "functions", "local"],
)
@pytest.mark.slow
def test_compiles_whole_with_changing_point_counts(device, make, backend):
    torch.compiler.reset()
    model = make().to(device)
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=backend)
    for number, sizes in enumerate(([90, 60], [40, 75, 100], [130])):
        data = inputs(device, *sizes)
        with torch.compiler.set_stance("fail_on_recompile" if number else "default"):
            actual = outcome(model, compiled, *data)
        assert_close(actual, outcome(model, model, *data), rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_compiles_with_default_settings_a_generator_and_dense_batches():
    torch.compiler.reset()
    sampler = ts.nn.CoverageSample(generator=torch.default_generator)

    def step(pos):
        index = ts.dense.coverage_sample(pos, 0.25)
        values = pos.gather(1, index[..., None].expand(-1, -1, 3))
        centres = pos.take_along_dim(ts.dense.fps(pos, 0.25)[..., None], 1)
        near = ts.dense.knn(pos, centres, 2)[0] + ts.dense.ball_query(pos, centres, 0.3, 2)
        x = ts.dense.upsample(near.sum(2, keepdim=True), centres, pos)
        return x + ts.dense.reconstruct(values, index, pos), sampler(pos[0])

    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    for count in (80, 101, 150):
        pos = scatter(2 * count).view(2, count, 3)
        assert_close(compiled(pos)[0], step(pos)[0])
        assert not torch.equal(compiled(pos)[1], compiled(pos)[1])


@pytest.mark.parametrize(("make", "strict"), [(UNet, False), (UNet, True), (Local, False)])
@pytest.mark.slow
def test_exports_and_reloads(device, make, strict):
    model, points = make().to(device), {0: torch.export.Dim("points", min=2)}
    program = torch.export.export(
        model, inputs(device, 50, 60), dynamic_shapes=(points, points), strict=strict
    )
    torch.export.save(program, buffer := io.BytesIO())
    data = inputs(device, 80, 30, 45)
    assert_close(torch.export.load(buffer).module()(*data), model(*data))


def test_every_operation_passes_opcheck(device):
    calls = {}

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.namespace == "torchsample":
                calls[function] = args
            return function(*args, **(kwargs or {}))

    pos, batch = (t.to(device) for t in ragged([30, 20]))
    with Recorder():
        outcome(torch.nn.Module(), Functions(), pos, batch)
        outcome(torch.nn.Module(), Local(), pos, batch)
        ts.dense.fps(pos[None], lengths=[9])
        ts.dense.reconstruct(pos[None, :1], batch[None, :1], pos[None], lengths=[9])
        ts.knn_table(pos, pos, 2)
        ts.knn_table(scatter(9, 5), scatter(4, 5), 2)
        cloud, ops = pos[None], torch.ops.torchsample
        ts.compat.pointnet2._ext.three_nn(cloud, cloud)
        ts.compat.pointnet2._ext.furthest_point_sampling(cloud, 5)
        ts.compat.pointnet2._ext.cylinder_query(cloud, cloud, cloud.repeat(1, 1, 3), 1, 0, 1, 2)
        # Only other operations, older exported programs and the GPU call these.
        ops.ball_table(pos, pos, 2, 0.25, batch, batch, 2)
        ops.shell_table(pos, pos, 2, [0.0, 0.1], 0.25, True, batch, batch, 2)
        ops.share_among_winners(pos[:2], batch, pos > 0.5)
        graph = ts.build_graph(pos, batch)
        index = ts.coverage_sample(pos, graph=graph)
        ts.nn.GuidedReconstruction(3, solve=False).to(device)(pos[index], index, graph, pos)
        ts.assign(ts.coverage_sample(pos, batch), ts.Graph(graph.edge_index, graph.edge_weight, 50))
        mesh = ts.Graph(graph.edge_index, graph.edge_weight.requires_grad_())
        ts.coarsen(index, mesh)
        ts.reconstruction_weights(index, mesh)
        ts.upsample(
            pos[index], pos[index], pos, batch[index], batch, weights="auto", sizes=[30, 20]
        )
        ts.nn.SamplePool(ts.fps)(pos, pos, batch, graph)
        assert ts.transforms.Pyramid([ts.fps])(Data(pos=pos)).pyramid
        for sampler in (
            ts.rags,
            ts.rabs,
            *(getattr(ts.baselines, n) for n in ts.baselines.__all__),
        ):
            sampler(pos, batch)
    registered = {n for n in torch._C._dispatch_get_all_op_names() if n.startswith("torchsample::")}
    registered.remove("torchsample::residual_tangent")  # It is never compiled.
    assert {operation.name() for operation in calls} == registered
    differentiable_arguments = {
        "extend": 2,
        "feature_distances": 2,
        "cell_max": 1,
        "valid_weights": 1,
        "weighted_gather": 1,
    }
    for operation, args in calls.items():
        leads = differentiable_arguments.get(operation.name().split("::")[1], 0)
        args = torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.detach, args)
        torch.library.opcheck(
            operation, (*(a.requires_grad_() for a in args[:leads]), *args[leads:])
        )


def test_operations_that_wait_are_kept_out_of_cuda_graphs():
    names = [n for n in torch._C._dispatch_get_all_op_names() if n.startswith("torchsample::")]
    tags = {name[13:]: getattr(torch.ops.torchsample, name[13:]).default.tags for name in names}
    safe = {name for name in tags if torch.Tag.cudagraph_unsafe not in tags[name]}
    derivatives = {"weight_gradient", "confidence_gradient", "residual_tangent"}
    derivatives |= {"entry_dot", "tie_weights", "weights_pullback"}
    pooling = {"cell_max", "share_among_winners"}
    assert safe == {"weighted_gather", "weighted_scatter", *pooling, *derivatives}
    assert len(tags) > 20


def test_autocast_solves_in_float32(device):
    pos, batch = inputs(device, 90, 60)
    model, graph, index = (
        UNet().to(device),
        ts.build_graph(pos, batch),
        ts.coverage_sample(pos, batch),
    )
    with torch.autocast(device, torch.bfloat16):
        x = ts.reconstruct(pos[index], index, ts.build_graph(pos, batch))
        y, gradients = outcome(model, model, pos, batch)
    assert torch.equal(x, ts.reconstruct(pos[index], index, graph))
    assert_close(y.float(), model(pos, batch), rtol=0.05, atol=0.05)
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_deterministic_mode_and_inference_mode(device, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    model, data = UNet().to(device), inputs(device, 90, 60)
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (outcome(model, model, *data) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert_close(first, second, rtol=0, atol=0)
    with torch.inference_mode():
        assert_close(model(*data), first[0])


def test_state_dict_pickle_and_deepcopy():
    model, fresh, data = UNet(), UNet(), inputs("cpu", 90, 60)
    model.build.log_width.data.fill_(0.4)
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(other(*data), model(*data))


def test_a_fixed_number_of_steps_never_reads_the_device():
    """Meta tensors have no values, so any wait for them would raise."""
    from torchsample.graph.graph import csr_of

    ops = torch.ops.torchsample

    graph = ts.build_graph(scatter(50)).to("meta")
    index, topology = torch.arange(9, device="meta"), list(csr_of(graph).csr)
    options = {"dispatch_key": torch._C.DispatchKey.CompositeExplicitAutograd}

    def body(operation, *args):
        return operation._op_dk(options["dispatch_key"], *args)

    system = [
        *topology,
        *body(ops.anchor.default, index, topology, csr_of(graph).weight, graph.pos, 5),
        index,
    ]
    x = body(ops.extend.default, graph.pos[index], csr_of(graph).weight, system, 2, 0.0, 4)
    assert body(ops.pull_back.default, x, csr_of(graph).weight, system, 2, 0.0, 4)[0].shape == (
        9,
        3,
    )
