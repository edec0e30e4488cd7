"""Record what a release promises: run it with that release on the path.

python tests/released/record.py tests/golden/VERSION
"""

import argparse
import inspect
import json
import pickle
import sys
from pathlib import Path
from unittest import mock

import torch
from torch_geometric.data import Data

import torchsample as ts
from torchsample.cli import arguments


def schemas():
    ts.coverage_sample  # noqa: B018
    names = sorted(n for n in torch._C._dispatch_get_all_op_names() if "torchsample::" in n)
    return {n: str(getattr(torch.ops.torchsample, n.split("::")[1]).default._schema) for n in names}


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed
    ]


def signatures(module=ts, prefix=""):
    found = {}
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            found |= signatures(value, f"{prefix}{name}.")
        elif not inspect.isclass(value):
            found[prefix + name] = parameters(value)
        elif not issubclass(value, Warning):
            found[prefix + name] = [] if issubclass(value, Data) else parameters(value)
            for base in value.__mro__:
                own = vars(base) if base.__module__.startswith("torchsample") else {}
                for member in (m for m in own if not m.startswith("_")):
                    method = getattr(value, member)
                    found[f"{prefix}{name}.{member}"] = (
                        parameters(method) if inspect.isroutine(method) else []
                    )
    return found


def flags():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda parser, _: parser):
        commands = arguments.parse([])._subparsers._group_actions[0].choices
    return {
        f"{name} {(action.option_strings or [place])[-1]}": {
            "default": str(action.default),
            "nargs": action.nargs,
            "choices": list(action.choices or ()),
        }
        for name, command in commands.items()
        for group in (command._positionals, command._optionals)
        for place, action in enumerate(group._group_actions)
    }


def make_unet():
    torch.manual_seed(0)
    samplers = ts.nn.CoverageSample(0.3), ts.nn.RAGS(0.3), ts.nn.RABS(num_samples=9)
    return torch.nn.ModuleDict(
        {
            "build": ts.nn.KNNGraph(learn_width=True),
            "layer": torch.nn.Linear(3, 4),
            "pools": torch.nn.ModuleList(map(ts.nn.SamplePool, samplers, ("max", "fit", "select"))),
            "unpools": torch.nn.ModuleList(ts.nn.GLRUnpool(order) for order in (1, 2, 1)),
            "others": torch.nn.ModuleList(
                [ts.nn.GLRReconstruction(2), ts.nn.LowPass(), ts.nn.Interpolators(2)]
            ),
        }
    )


def run_unet(net, pos, batch, indices=(None,) * 3):
    """The output, and the sets, which alone may change between releases."""
    x, graph, levels = net["layer"](pos), net["build"](pos, batch), []
    for pool, index in zip(net["pools"], indices, strict=True):
        levels.append(pool(x, pos, batch, graph, index=index))
        x, pos, batch, graph = *levels[-1][:3], None
    for unpool, level in zip(net["unpools"], levels[::-1], strict=True):
        x = unpool(x + level.x, level)
    return x, [level.index for level in levels]


class Everything(torch.nn.Module):
    """Values that every release must repeat, and sets of which it must repeat the sizes."""

    def forward(self, pos, batch, index):
        graph = ts.build_graph(pos, batch)
        graph = graph.with_weights(graph.edge_weight * graph.degree[graph.edge_index[0]])
        x, pair = pos[index].sin(), (pos[index], pos)
        batches = batch[index], batch
        values = [
            ts.reconstruct(x, index, graph),
            ts.reconstruct(ts.fit_values(pos.sin(), index, graph), index, graph, order=2),
            ts.neumann_reconstruct(x, index, graph, 2),
            ts.interpolate(x, *pair, *batches),
            ts.assign(index, ts.Graph(graph.edge_index, graph.edge_weight, len(pos), pos, batch)),
            ts.knn(*pair, 2, *batches),
            ts.radius(*pair, 0.4, *batches),
            ts.knn_graph(pos, 3, batch),
        ]
        rivals = [getattr(ts.baselines, name) for name in ts.baselines.__all__]
        sets = [f(pos, batch) for f in (ts.coverage_sample, ts.rags, ts.rabs, *rivals)]
        return values, [*sets, ts.adaptive_sample(pos, pos, batch)]


class Searches(torch.nn.Module):
    """The operations that 0.2.0 added, apart from those that only a derivative calls."""

    def forward(self, pos, batch, index):
        graph = ts.build_graph(pos, batch)
        x = pos[index].sin()
        padded = pos.view(2, -1, 3)
        lengths = batch.new_tensor([150, 90])
        values = [
            ts.fps(pos, batch),
            ts.upsample(x, pos[index], pos, batch[index], batch),
            ts.reconstruct(x, index, graph, order="auto"),
            ts.reconstruct(x, index, graph, confidence=2.0),
            ts.propagate_labels(index % 3, index, graph, num_classes=3),
            ts.voxel_grid(pos, 0.25, batch),
            ts.nearest(pos, pos[index], batch, batch[index]),
            ts.radius(pos, pos[index], 0.3, batch, batch[index], 4, keep="first"),
            ts.radius_graph(pos, 0.2, batch),
            ts.dense.fps(padded, num_samples=9, lengths=lengths),
            *ts.dense.knn(padded, padded[:, :9], 3, lengths=lengths),
            ts.dense.ball_query(padded, padded[:, :9], 0.3, 4),
        ]
        return values, [ts.dense.coverage_sample(padded)]


def make_modules():
    """The modules and the options that 0.2.0 added."""
    return torch.nn.ModuleDict(
        {
            "pool": ts.nn.SamplePool(ts.nn.FPS(0.3, start=1), "mean"),
            "varying": ts.nn.CoverageSample(generator=torch.Generator().manual_seed(0)),
            "unpool": ts.nn.KNNUnpool(6),
            "soft": ts.nn.GLRUnpool(confidence=2.0),
            "series": ts.nn.NeumannReconstruction(3, normalize=True),
            "labels": ts.nn.LabelPropagation(3, confidence=5.0),
        }
    )


def run_modules(net, pos, batch):
    level = net["pool"](pos.sin(), pos, batch)
    return [
        torch.tensor(len(net["varying"](pos, batch))),
        net["unpool"](level.x, level),
        net["soft"](level.x, level),
        net["series"](level.x, level.index, level.graph),
        net["labels"](level.index % 3, level.index, level.graph),
    ]


class Guided(torch.nn.Module):
    """The guided layer and the main operations that 0.3.0 added."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, pos, batch, index):
        padded = pos.view(2, -1, 3)
        values = [
            self.layer(pos[index].sin(), index, ts.build_graph(pos, batch), pos.cos()),
            *ts.knn_table(pos[index], pos, 3, batch[index], batch),
            ts.compat.pointnet2_ops.pointnet2_utils.ball_query(0.3, 4, padded, padded[:, :9]),
        ]
        return values, []


def record_guided(folder, inputs):
    """Store a guided layer whose parameters all count, and return the results that it gives."""
    layer = ts.nn.GuidedReconstruction(3)
    for parameter in layer.parameters():
        parameter.add_(0.1 * torch.randn_like(parameter))
    torch.save(layer, folder / "guided.pt")
    export_program(Guided(layer), inputs, folder / "guided.pt2")
    return {"guided": Guided(layer)(*inputs)}


def rebuild_fields(samples, pos):
    cloud = ts.pipeline.reconstruct(samples, ts.PointCloud(pos))
    return {"color": cloud.color, **cloud.attributes}


def export_program(module, inputs, path):
    program = torch.export.export(module, inputs)
    for part in program.graph_module.modules():
        for node in part.graph.nodes:
            node.meta.pop("stack_trace", None)  # It holds the paths of the recording machine.
    torch.export.save(program, path)


def record_additions(folder, inputs):
    """Store what 0.2.0 added, and return the results that it gives."""
    pos, batch, _ = inputs
    export_program(Searches(), inputs, folder / "searches.pt2")
    net = make_modules()
    torch.save(net, folder / "modules.pt")
    fields = {"intensity": pos[:, 0].cos(), "classification": (4 * pos[:, 1]).to(torch.uint8)}
    samples = ts.pipeline.sample(ts.PointCloud(pos, 255 * pos, fields), fit=True)
    (folder / "samples.pickle").write_bytes(pickle.dumps(samples))
    return {
        "searches": Searches()(*inputs),
        "modules": run_modules(net, pos, batch),
        "samples": rebuild_fields(samples, pos),
    }


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    surface = {"schemas": schemas(), "signatures": signatures(), "flags": flags()}
    lines = (
        f' "{kind}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        for kind, part in surface.items()
    )
    (folder / "surface.json").write_text("{\n" + "\n },\n".join(lines) + "\n }\n}\n")
    pos = torch.rand(300, 3, generator=torch.Generator().manual_seed(0))
    inputs = pos, torch.arange(300) // 160, torch.arange(0, 300, 4)
    export_program(Everything(), inputs, folder / "program.pt2")
    net = make_unet()
    torch.save(net, folder / "unet.pt")
    data = ts.transforms.Pyramid([ts.nn.CoverageSample(), ts.nn.RAGS()])(Data(pos=pos))
    torch.save(data, folder / "pyramid.pt")
    torch.save(ts.build_graph(*inputs[:2]), folder / "graph.pt")
    levels = [(i, g.edge_index, g.edge_weight) for i, g in data.pyramid]
    with torch.no_grad():
        results = {"program": Everything()(*inputs), "unet": run_unet(net, *inputs[:2])}
        results |= record_additions(folder, inputs)
        results |= record_guided(folder, inputs)
    torch.save({"inputs": inputs, "levels": levels, **results}, folder / "results.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
