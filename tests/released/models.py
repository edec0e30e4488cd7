"""The calls whose results the fixtures of ``tests/golden`` hold."""

import torch

import torchsample as ts


def run_unet(net, pos, batch, indices=(None,) * 3):
    """The output, and the sets, which alone may change between releases."""
    x, graph, levels = net["layer"](pos), net["build"](pos, batch), []
    for pool, index in zip(net["pools"], indices, strict=True):
        levels.append(pool(x, pos, batch, graph, index=index))
        x, pos, batch, graph = *levels[-1][:3], None
    for unpool, level in zip(net["unpools"], levels[::-1], strict=True):
        x = unpool(x + level.x, level)
    return x, [level.index for level in levels]


def run_modules(net, pos, batch):
    level = net["pool"](pos.sin(), pos, batch)
    return [
        torch.tensor(len(net["varying"](pos, batch))),
        net["unpool"](level.x, level),
        net["soft"](level.x, level),
        net["series"](level.x, level.index, level.graph),
        net["labels"](level.index % 3, level.index, level.graph),
    ]


def run_guided(layer, pos, batch, index):
    return layer(pos[index].sin(), index, ts.build_graph(pos, batch), pos.cos())


def rebuild_fields(samples, pos):
    cloud = ts.pipeline.reconstruct(samples, ts.PointCloud(pos))
    return {"color": cloud.color, **cloud.attributes}
