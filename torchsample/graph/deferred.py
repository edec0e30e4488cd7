"""The graph of a network's level, which is built only if somebody asks for its edges."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, SupportsIndex

import torch
from torch import Tensor

from .._core.functional import is_transformed, needs_derivative
from .._core.torch_private import register_pytree
from .._kernels import current_mode, in_mode
from .build import build_graph
from .graph import Graph, copied, from_parts
from .sorting import Sort, reuse_sorts


def _is_traced() -> bool:
    """Return whether tensors that are made now belong to a trace, and must not be kept."""
    return torch.compiler.is_compiling() or is_transformed() or type(torch.empty(0)) is not Tensor


class DeferredGraph(Graph):
    """The adaptive graph of some points. It behaves as that of :func:`build_graph` does.

    Sampling, pooling and ``upsample`` need only the points. They read ``own_pos`` and
    ``own_batch``, which no user gets to see, and within :meth:`share_sorts` sort them only once.
    """

    def __init__(self, pos: Tensor, batch: Tensor | None, batch_size: int | None) -> None:
        self.own_pos = pos.detach().clone(memory_format=torch.contiguous_format)
        self.own_batch = copied(batch)
        self.batch_size = batch_size
        self._mode = current_mode()
        self._sorts: list[Sort] = []
        self._built: dict[str, Tensor] | None = None

    @staticmethod
    def suits(pos: Tensor) -> bool:
        """Return whether the graph can wait. Autograd and traces must see it being built."""
        return not _is_traced() and not needs_derivative(pos) and type(pos) is Tensor

    def share_sorts(self) -> AbstractContextManager[None]:
        return nullcontext() if _is_traced() else reuse_sorts(self._sorts)

    @property
    def _parts(self) -> dict[str, Tensor]:  # type: ignore[override]
        if self._built is not None:
            return self._built
        if _is_traced():
            return self._build()
        with torch.inference_mode(False), in_mode(self._mode), self.share_sorts():
            self._built = self._build()
        return self._built

    def _build(self) -> dict[str, Tensor]:
        return build_graph(self.own_pos, self.own_batch, batch_size=self.batch_size)._parts

    @property
    def num_nodes(self) -> int:
        return self.own_pos.shape[0]

    @property
    def pos(self) -> Tensor | None:
        return copied(self.own_pos) if self._built is None else super().pos

    @property
    def batch(self) -> Tensor | None:
        return copied(self.own_batch) if self._built is None else super().batch

    @property
    def device(self) -> torch.device:
        return self.own_pos.device

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Become a plain :class:`Graph`, since pickle insists on storing an object's own class."""
        self.__dict__ = {"_parts": self._parts}
        self.__class__ = Graph  # type: ignore[assignment]
        return self.__reduce_ex__(protocol)


register_pytree(DeferredGraph, "torchsample.DeferredGraph", lambda graph: graph._parts, from_parts)
