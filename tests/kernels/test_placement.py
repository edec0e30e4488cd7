"""Without a GPU: the device path keeps its tensors where the caller's are."""

import pytest
import torch
from clouds import ragged
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsample as ts

pytestmark = pytest.mark.filterwarnings("ignore:the paper's weights", "ignore:below a rate")


def everything(pos, batch):
    graph = ts.build_graph(pos, batch, sigma=0.5)
    graph = graph.with_weights(graph.edge_weight)
    for sampler in (ts.rags, ts.rabs, ts.coverage_sample):
        for amount in ({"ratio": [0.04, 1, 0.5]}, {"num_samples": 9, "batch_size": 5}):
            sampler(pos, batch, **amount)
    index = ts.adaptive_sample(pos, pos, batch, graph=graph)
    x = ts.reconstruct(ts.fit_values(pos, index, graph), index, graph, order=2)
    x = x + ts.interpolate(pos[index], pos[index], pos, batch[index], batch)
    x = x + ts.neumann_reconstruct(pos[index], index, graph, 2)
    ts.assign(index, graph), ts.radius(pos, pos, 0.3, batch, batch), ts.low_pass(graph)
    return torch.autograd.grad(x.square().sum(), pos)[0]


def test_no_tensor_lands_on_the_default_device():
    pos, batch = ragged([120, 40], [0, 2])
    with ts.use_kernels("torch"):
        expected = everything(pos.requires_grad_(), batch)

        class MetaByDefault(TorchDispatchMode):
            def __torch_dispatch__(self, function, types, args=(), kwargs=None):
                if function.namespace != "torchsample":
                    return function(*args, **(kwargs or {}))
                with torch.device("meta"), torch._C._EnableTorchFunction():
                    return function(*args)

        with torch.device("meta"), MetaByDefault():
            torch.testing.assert_close(everything(pos, batch), expected)


def test_tensors_of_the_host_never_meet_those_of_the_device(monkeypatch):
    """The host's are those that come from ``cpu()``, until ``to(device)`` takes them back."""
    pos, batch = ragged([120, 40], [0, 2])
    to, on_host = torch.Tensor.to, []

    def placed(tensor, side):
        tensor = tensor.clone()
        tensor.side = side
        return tensor

    def copy_to_host(tensor):
        on_host.append(tensor.numel())
        return placed(tensor, "host")

    def copy_to_device(tensor, *args, **options):
        moves = args and isinstance(args[0], torch.device)
        return placed(tensor, "device") if moves else to(tensor, *args, **options)

    class Sides(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.namespace == "torchsample":
                with self:
                    return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
            sides = {getattr(leaf, "side", None) for leaf in tree_leaves((args, kwargs))} - {None}
            assert len(sides) < 2, function
            result = function(*args, **(kwargs or {}))
            for leaf in tree_leaves(result):
                if sides and isinstance(leaf, torch.Tensor):
                    (leaf.side,) = sides
            return result

    monkeypatch.setattr(torch.Tensor, "cpu", copy_to_host)
    monkeypatch.setattr(torch.Tensor, "to", copy_to_device)
    with ts.use_kernels("torch"), Sides():
        everything(placed(pos, "device").requires_grad_(), placed(batch, "device"))
    assert 0 < max(on_host) <= 10
