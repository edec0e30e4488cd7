"""The graph of a network's level, which is built only if somebody asks for its edges."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from .._core.functional import is_transformed, needs_derivative
from .._kernels import current_mode, in_mode
from .sorting import Sort, reuse_sorts

Parts = dict[str, Tensor]


def _is_traced() -> bool:
    """Return whether tensors that are made now belong to a trace, and must not be kept."""
    return torch.compiler.is_compiling() or is_transformed() or type(torch.empty(0)) is not Tensor


def can_defer(pos: Tensor) -> bool:
    """Return whether a graph of these points can wait. Autograd and traces must see it built."""
    return not _is_traced() and not needs_derivative(pos) and type(pos) is Tensor


class Deferred:
    """The points of a graph that may not be built yet, in tensors that no user gets to see.

    Sampling, pooling and ``upsample`` need only these, and within :meth:`share_sorts` they sort
    them only once.
    """

    def __init__(
        self, pos: Tensor, batch: Tensor | None, batch_size: int | None, build: Callable[..., Parts]
    ) -> None:
        self.pos = pos
        self.batch = batch
        self.batch_size = batch_size
        self._build = build
        self._mode = current_mode()
        self._sorts: list[Sort] = []
        self._parts: Parts | None = None

    def share_sorts(self) -> AbstractContextManager[None]:
        return nullcontext() if _is_traced() else reuse_sorts(self._sorts)

    def get_parts(self) -> Parts:
        """Return the graph's tensors, building them on the first call."""
        if self._parts is not None:
            return self._parts
        if _is_traced():
            return self._build(self.pos, self.batch, self.batch_size)
        with torch.inference_mode(False), in_mode(self._mode), self.share_sorts():
            self._parts = self._build(self.pos, self.batch, self.batch_size)
        return self._parts
