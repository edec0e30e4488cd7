"""The graph of a network's level, which is built only if somebody asks for its edges."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.nn import Parameter

from .._core.functional import is_traced, is_transformed
from .._core.torch_private import count_edits, hide_from_compiler, is_tracing_subgraph
from .._kernels import current_mode, in_mode
from .sorting import Sort, reuse_sorts

Parts = dict[str, Tensor]


def can_defer(pos: Tensor) -> bool:
    """Return whether a graph of these points can wait. ``torch.func`` must see it built."""
    return not is_transformed() and (type(pos) in (Tensor, Parameter) or is_traced())


class Selection(NamedTuple):
    """Some points of a level."""

    pos: Tensor
    batch: Tensor | None


def select_points(index: Tensor, pos: Tensor, batch: Tensor | None) -> Selection:
    index = index.long()
    ids = None if batch is None else batch.index_select(0, index)
    return Selection(pos.index_select(0, index), ids)


class _Kept(NamedTuple):
    """The samples of an index, with what tells whether that index has been edited since."""

    picks: Tensor
    edits: int
    values: Tensor | None  # A copy, on the CPU, where torch does not see edits through NumPy.
    samples: Selection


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
        self._mode = None if torch.compiler.is_compiling() else current_mode()
        self._sorts: list[Sort] = []
        self._parts: Parts | None = None
        self._kept: _Kept | None = None

    def keep_samples(self, index: Tensor) -> Selection:
        """Select the points that a sampler picked, and keep them for :meth:`get_samples`."""
        samples = select_points(index, self.pos, self.batch)
        if not is_traced() and not index.is_inference():  # Nothing counts the edits of those.
            values = index.clone() if index.is_cpu else None
            self._kept = _Kept(index, count_edits(index), values, samples)
        return samples

    def get_samples(self, index: Tensor) -> Selection | None:
        """Return the very tensors that were kept for ``index``, whose sort is then found again."""
        kept = self._kept
        if kept is None or is_traced():
            return None
        if index is not kept.picks or count_edits(index) != kept.edits:
            return None
        if kept.values is not None and not torch.equal(index, kept.values):
            return None
        return kept.samples

    def share_sorts(self) -> AbstractContextManager[None]:
        return nullcontext() if is_traced() else reuse_sorts(self._sorts)

    def get_parts(self) -> Parts:
        """Return the graph's tensors, building them on the first call."""
        if self._parts is not None:
            return self._parts
        if not is_traced():
            self._parts = self._build_as_if_earlier()
            return self._parts
        with torch.enable_grad() if self.pos.requires_grad else nullcontext():
            parts = self._build(self.pos, self.batch, self.batch_size)
        if self._can_keep_traced():
            self._parts = parts
        return parts

    def _can_keep_traced(self) -> bool:
        """Return whether no tensor of the running trace would outlive it here."""
        if torch.compiler.is_dynamo_compiling():  # It puts the real tensors in their place.
            return not is_tracing_subgraph()
        return type(self.pos) is not Tensor

    @hide_from_compiler
    def _build_as_if_earlier(self) -> Parts:
        """Build the graph whatever modes its first reader has set, such as a checkpoint's hooks."""
        with ExitStack() as modes:
            modes.enter_context(torch.inference_mode(False))  # It turns gradients on.
            modes.enter_context(in_mode(self._mode or current_mode()))
            modes.enter_context(self.share_sorts())
            if self.pos.requires_grad:
                modes.enter_context(saved_tensors_hooks(Tensor.detach, Tensor.detach))
            return self._build(self.pos, self.batch, self.batch_size)
