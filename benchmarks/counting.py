"""Count what the device path would ask of a GPU, while it runs on CPU tensors.

A tensor is taken to be on the device if it derives from a marked one other than through
``cpu()``. A wait is any read of its values, or an operation whose output size needs them.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import torchsample as ts

_WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _mark(tree: Any) -> None:
    for tensor in _tensors(tree):
        tensor.on_device = True


def _marked(tree: Any) -> bool:
    return any(getattr(tensor, "on_device", False) for tensor in _tensors(tree))


class _Counter(TorchDispatchMode):
    operations = waits = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function.namespace == "torchsample":
            with self:
                return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        with self:
            result = function.decompose(*args, **kwargs)
        if result is not NotImplemented:
            return result
        result = function(*args, **kwargs)
        if _marked((args, kwargs)):
            _mark(result)
            waits = bool(_WAITING & set(function.tags)) and not kwargs.get("output_size")
            if function is torch.ops.aten.index.Tensor:
                waits = any(index.dtype == torch.bool for index in _tensors(args[1]))
            self.operations = self.operations + (not function.is_view)
            self.waits = self.waits + waits
        return result


def count(work: Callable[..., object], *args: Any) -> tuple[int, int]:
    """The operations and the waits of ``work(*args)``."""
    counter = _Counter()
    _mark(args)

    def reading(original: Any) -> Any:
        def read(tensor: Tensor) -> Any:
            counter.waits += _marked(tensor)
            with _disable_current_modes():
                return original(tensor.detach().clone())

        return read

    with ExitStack() as stack:
        for name in ("cpu", "tolist", "numpy"):
            stack.enter_context(mock.patch.object(Tensor, name, reading(getattr(Tensor, name))))
        with ts.use_kernels("torch"), counter:
            work(*args)
    return counter.operations, counter.waits
