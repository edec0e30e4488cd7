"""Plain ``torch.compile`` and ``torch.export``.

Compiling is tested in new processes: only a kernel that is not loaded yet leads into numba.
"""

import pytest
import torch
from clouds import DATA, needs_data, ragged, scatter
from new_process import run_script
from public_calls import FLAT, PADDED, STAND_INS
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchsample as ts

LAYER = """
import torch, torchsample as ts

class Layer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(3, 4)

    def forward(self, x, pos):
        x = self.linear(x)
        index = ts.coverage_sample(pos, ratio=0.25)
        return ts.upsample(x[index], pos[index], pos)

def compare(compiled, model, x, pos):
    outcomes = []
    for call in (compiled, model):
        model.zero_grad()
        up = call(x, pos)
        up.square().mean().backward()
        outcomes.append((up, model.linear.weight.grad.clone()))
    torch.testing.assert_close(*outcomes, rtol=1e-3, atol=1e-4)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "names", [list(FLAT)[::2], list(FLAT)[1::2], [*PADDED, *STAND_INS]], ids=lambda names: names[0]
)
def test_every_public_call_compiles_to_the_values_and_gradients_of_eager(names):
    run_script(f"""
import torch
from clouds import ragged, scatter
from public_calls import CALLS, differentiate

pos, batch = ragged([60, 40])
given = scatter(100, 5, 1).float(), pos.float(), batch
for name in {names}:
    found = differentiate(torch.compile(CALLS[name], backend="aot_eager"), *given)
    expected = differentiate(CALLS[name], *given)
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-3, msg=lambda m: name + m)
""")


@pytest.mark.slow
def test_the_calls_on_files_run_within_a_compiled_function(tmp_path):
    code = """
import torch, torchsample as ts
from clouds import paint, shell

@torch.compile(backend="aot_eager")
def job(pos, color):
    decoded = ts.codec.decode(ts.codec.encode(pos, color, step=4), pos)
    ts.io.write("cloud.ply", ts.pipeline.thin(ts.PointCloud(pos, decoded), 0.5))
    return ts.io.read("cloud.ply").pos + 1

assert len(job(shell(6), paint(shell(6)))) == len(shell(6)) // 2
"""
    run_script(code, cwd=tmp_path)


@pytest.mark.slow
@needs_data
def test_the_layer_of_the_readme_trains_on_a_room_with_the_default_compiler():
    run_script(f"""{LAYER}
cloud = ts.io.read({str(DATA / "clouds" / "scannet0011.ply")!r})
model = Layer()
compiled = torch.compile(model)
for points in (None, 200_000, 150_000):
    compare(compiled, model, cloud.color[:points] / 255, cloud.pos[:points])
    torch.optim.SGD(model.parameters(), 0.1).step()
""")


@pytest.mark.slow
def test_a_distributed_model_compiles(tmp_path):
    run_script(f"""{LAYER}
import os
os.environ["GLOO_SOCKET_IFNAME"] = "lo"
store = {(tmp_path / "store").as_uri()!r}
torch.distributed.init_process_group("gloo", init_method=store, rank=0, world_size=1)
model = Layer()
compiled = torch.compile(torch.nn.parallel.DistributedDataParallel(model), backend="aot_eager")
for points in (500, 400):
    compare(compiled, model, torch.rand(points, 3), torch.rand(points, 3))
torch.distributed.destroy_process_group()
""")


class Level(torch.nn.Module):
    def __init__(self, unpool):
        super().__init__()
        self.pool = ts.nn.SamplePool(ts.nn.CoverageSample(), "max")
        self.unpool = unpool

    def forward(self, x, pos):
        level = self.pool(x, pos)
        return self.unpool(level.x, level) + self.unpool(level.x.sin(), level)


TRACERS = {
    "eager": lambda model, given: model,
    "plain": lambda model, given: torch.compile(model, backend="aot_eager"),
    "whole": lambda model, given: torch.compile(model, backend="aot_eager", fullgraph=True),
    "export": lambda model, given: torch.export.export(model, given).module(),
    "strict": lambda model, given: torch.export.export(model, given, strict=True).module(),
}


@pytest.mark.slow
@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize(("unpool", "graphs"), [(ts.nn.KNNUnpool(), 0), (ts.nn.GLRUnpool(), 1)])
def test_a_layer_builds_its_graph_once_if_it_is_read_and_otherwise_never(tracer, unpool, graphs):
    torch.compiler.reset()
    model = Level(unpool)
    given = scatter(200, 4).float(), scatter(200).float().requires_grad_()
    traced = TRACERS[tracer](model, given)
    assert_close(traced(*given), model(*given))
    with torch.profiler.profile() as profile:
        traced(*given)
    assert sum(event.name == "torchsample::build_graph" for event in profile.events()) == graphs


@pytest.mark.slow
@pytest.mark.parametrize("tracer", TRACERS)
def test_a_level_leaves_a_traced_layer_with_its_graph(tracer):
    torch.compiler.reset()
    pos = scatter(200).float()
    level = TRACERS[tracer](ts.nn.SamplePool(ts.nn.FPS()), (pos, pos))(pos, pos)
    assert_close(level.graph.edge_weight, ts.build_graph(pos).edge_weight)


@pytest.mark.parametrize("tracer", ["eager", pytest.param("whole", marks=pytest.mark.slow)])
def test_a_checkpoint_may_be_the_first_to_read_the_graph_of_a_level(tracer):
    def step(pos, run):
        level = ts.nn.SamplePool(ts.nn.FPS())(pos.sin(), pos)
        return run(lambda x: ts.nn.GLRUnpool()(x, level), level.x).square().sum()

    def checkpointed(pos):
        return step(pos, lambda up, x: checkpoint(up, x, use_reentrant=False))

    torch.compiler.reset()
    pos = scatter(100).requires_grad_()
    expected = torch.autograd.grad(step(pos, lambda up, x: up(x)), pos)
    assert_close(torch.autograd.grad(TRACERS[tracer](checkpointed, ())(pos), pos), expected)


class Rebuilds(torch.nn.Module):
    def forward(self, x, pos, batch):
        index = torch.arange(0, 100, 4)
        graph = ts.build_graph(pos, batch, sigma=0.2 + x[:, 0])
        level = ts.nn.SamplePool(ts.nn.FPS(), "max")(x, pos, batch)
        return (
            ts.reconstruct(ts.fit_values(x, index, graph), index, graph, order="auto")
            + ts.nn.GLRUnpool()(level.x, level)
            + ts.interpolate(x[index], pos[index] + 0.01, pos, batch[index], batch)
        )


@pytest.mark.slow
def test_an_exported_program_has_the_gradients_that_its_example_did_not_need():
    pos, batch = ragged([60, 40])
    x = scatter(100, 2, 1)
    with torch.no_grad():
        exported = torch.export.export(Rebuilds(), (x, pos, batch)).module()
    leaves = x.requires_grad_(), pos.requires_grad_()
    found, expected = (
        torch.autograd.grad(call(x, pos, batch).square().sum(), leaves)
        for call in (exported, Rebuilds())
    )
    assert_close(found, expected, rtol=1e-5, atol=1e-5)
