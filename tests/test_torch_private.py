"""One test for each private interface of torch that the package uses."""

import argparse
import collections
import inspect
import io
import re

import pytest
import torch
from clouds import ROOT
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint
from torch.utils.data import default_collate

from torchsample._core import torch_private


def test_is_forward_mode_active():
    assert not torch_private.is_forward_mode_active()
    with forward_ad.dual_level():
        assert torch_private.is_forward_mode_active()


def test_is_func_transform_active():
    def scale(x):
        return x * (2 if torch_private.is_func_transform_active() else 1)

    assert scale(torch.ones(1)) == 1
    assert torch.func.vmap(scale)(torch.ones(1)) == 2


@pytest.mark.parametrize("legacy", [False, True])
def test_is_legacy_load_active(legacy):
    class Probe:
        def __reduce__(self):
            return torch_private.is_legacy_load_active, ()

    file = io.BytesIO()
    torch.save(Probe(), file, _use_new_zipfile_serialization=not legacy)
    file.seek(0)
    assert torch.load(file, weights_only=False) is legacy


@pytest.mark.parametrize("reentrant", [False, True])
def test_is_checkpoint_active(reentrant):
    seen = []

    def layer(x):
        seen.append(torch_private.is_checkpoint_active())
        return x.sin()

    checkpoint(layer, torch.ones(1, requires_grad=True), use_reentrant=reentrant).backward()
    layer(torch.ones(1))
    assert seen == [True, True, False]


@pytest.mark.parametrize("reentrant", [False, True])
def test_find_checkpoints(reentrant):
    seen = []

    def layer(x):
        seen.append(torch_private.find_checkpoints())
        return x.sin()

    checkpoint(layer, torch.ones(1, requires_grad=True), use_reentrant=reentrant).backward()
    ([first], nothing), (others, repeated) = seen
    assert first is repeated and nothing is None and others == []


def test_allow_loading():
    torch_private.allow_loading("argparse.Namespace")
    torch.save(argparse.Namespace(a=1), file := io.BytesIO())
    file.seek(0)
    assert torch.load(file).a == 1


def count_graphs(function):
    graphs = []
    torch.compiler.reset()
    torch.compile(function, backend=lambda graph, _: graphs.append(graph) or graph)(torch.ones(2))
    return len(graphs)


def test_hide_from_compiler():
    def helper(x):
        return x.sin()

    hidden = torch_private.hide_from_compiler(lambda x: helper(x.cos()))
    assert count_graphs(lambda x: hidden(x)) == 0
    assert count_graphs(helper) == 1


def test_in_one_piece():
    whole = torch_private.in_one_piece(lambda x: x.sin())
    broken = torch_private.in_one_piece(lambda x: x.sin().nonzero().cos())
    assert (count_graphs(whole), count_graphs(broken)) == (1, 0)


def test_is_tracing_subgraph():
    def add_answer(x):
        return x.sin() + torch_private.is_tracing_subgraph()

    @torch.compile(backend="eager", fullgraph=True)
    def both(x):
        return add_answer(x), checkpoint(add_answer, x, use_reentrant=False)

    assert both(torch.zeros(())) == (0, 1)


def test_is_backward_running():
    seen = [torch_private.is_backward_running()]
    x = torch.ones(1, requires_grad=True)
    x.register_hook(lambda _: seen.append(torch_private.is_backward_running()))
    x.sum().backward()
    assert seen == [False, True]


def test_get_thread_state():
    assert torch_private.get_thread_state("tests.unset") is None


def test_set_thread_state():
    for value in ("kept", False, None):
        torch_private.set_thread_state("tests.key", value)
        assert torch_private.get_thread_state("tests.key") == value


def test_disable_autocast():
    x = torch.ones(2, 2)
    with torch.autocast("cpu"):
        with torch_private.disable_autocast():
            assert (x @ x).dtype == torch.float32
        assert (x @ x).dtype == torch.bfloat16


def test_assert_on_device():
    torch_private.assert_on_device(torch.tensor(True), "holds")
    with pytest.raises(RuntimeError, match="broken"):
        torch_private.assert_on_device(torch.tensor(False), "broken")


def test_assert_size():
    torch_private.assert_size(True)
    with pytest.raises(RuntimeError):
        torch_private.assert_size(False)


def test_count_edits():
    x = torch.zeros(3)
    before = torch_private.count_edits(x)
    x[1:].add_(1)
    assert torch_private.count_edits(x) > before


def test_map_tensors():
    mapped = torch_private.map_tensors(torch.neg, ([torch.tensor(1)], 2, None))
    assert mapped == ([torch.tensor(-1)], 2, None)


class Box:
    def __init__(self, parts):
        self.parts = parts


def test_register_pytree():
    torch_private.register_pytree(Box, "tests.Box", lambda box: box.parts, Box)
    box = Box({"b": torch.tensor([1.0, 2.0]), "a": torch.tensor([3.0, 4.0])})
    result = torch.func.vmap(lambda one: Box({"c": one.parts["a"] - one.parts["b"]}))(box)
    assert result.parts["c"].tolist() == [2.0, 2.0]


def test_register_named_tuple():
    pair = collections.namedtuple("Pair", "one other")
    torch_private.register_named_tuple(pair, "tests.Pair")
    layout = torch.utils._pytree.tree_structure(pair(1, 2))
    assert "tests.Pair" in torch.utils._pytree.treespec_dumps(layout)


def test_register_collate():
    torch_private.register_collate(Box, lambda boxes, **_: len(boxes))
    assert default_collate([Box({}), Box({})]) == 2


def test_each_function_has_a_test_of_its_name():
    functions = inspect.getmembers(torch_private, inspect.isfunction)
    ours = [name for name, function in functions if function.__module__ == torch_private.__name__]
    names = [name for name in ours if not name.startswith("_")]
    assert [name for name in names if f"test_{name}" not in globals()] == []


def test_no_other_file_uses_a_private_name_of_torch():
    private = re.compile(r"\b(torch|forward_ad)(\.\w+)*(\.| import )_[a-zA-Z]|\._version\b")
    sources = (ROOT / "torchsample").rglob("*.py")
    users = {path.name for path in sources if private.search(path.read_text())}
    assert users == {"torch_private.py"}


def test_allow_func_transforms():
    slopes = []

    class Mode(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            with torch_private.allow_func_transforms():
                slopes.append(torch.func.grad(torch.sin)(torch.tensor(0.0)).item())
            return function(*args, **(kwargs or {}))

    with Mode():
        torch.ones(1)
    assert slopes == [1]
