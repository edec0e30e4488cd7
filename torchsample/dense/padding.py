"""Conversions between padded batches and flat lists of points."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.functional import is_traced
from .._core.layout import CSR
from .._core.notices import warn
from .._core.ops import operation
from .._core.segment import endpoints
from .._core.sync import constant
from .._core.torch_private import is_checkpoint_active
from ..graph.graph import Graph, batch_of, check_graph, csr_of

Lengths = Tensor | Sequence[int] | None

_CHANNEL_COUNTS = (2, 3, 4, 6, 7, 9)  # Usual sizes of the second axis of a (B, C, N) tensor.
_MOST_KEPT = 2**17  # The entries of a batch whose cloud ids are kept for the next call.
_OTHER_CLOUDS = "graph was built for clouds of other sizes; give both calls the same lengths"


def _fake_copy(tensor: Tensor, *_: Any) -> Tensor:
    return torch.empty_like(tensor)


# These operations return a copy of their first argument, so that a compiler cannot drop the check.


@operation("valid_lengths", fake=_fake_copy)
def _valid_lengths(lengths: Tensor, size: int, name: str = "lengths", minimum: int = 1) -> Tensor:
    inside = (lengths >= minimum) & (lengths <= size)
    checks.require(inside.all(), f"{name} must lie in [{minimum}, {size}]")
    return lengths.clone()


@operation("valid_starts", fake=_fake_copy)
def _valid_starts(
    starts: Tensor, batch: Tensor, graph_batch: Tensor | None, topology: list[Tensor]
) -> Tensor:
    """Check that a graph has the clouds of ``batch``."""
    if graph_batch is None:  # It does not know its clouds, but its edges must keep within them.
        source, target = endpoints(CSR(*topology))
        agrees = batch[source] == batch[target]
    else:
        agrees = batch == graph_batch
    checks.require(agrees.all(), _OTHER_CLOUDS)
    return starts.clone()


def checked_lengths(
    lengths: Tensor | Sequence[int], clouds: int, device: torch.device, name: str = "lengths"
) -> Tensor:
    """Check the type and shape of ``lengths``, and return them as int64."""
    lengths = torch.as_tensor(lengths, device=device)
    checks.check_integers(lengths, name)
    if lengths.shape != (clouds,):
        raise ValueError(f"{name} must have shape ({clouds},), got {tuple(lengths.shape)}")
    return lengths.long()


def valid_lengths(
    lengths: Tensor | Sequence[int], clouds: int, size: int, device: torch.device, name: str,
    minimum: int,
) -> Tensor:  # fmt: skip
    """Do as :func:`checked_lengths` does, and check their values too."""
    return _valid_lengths(checked_lengths(lengths, clouds, device, name), size, name, minimum)


class Padding:
    """Where the real entries of a ``(B, N, ...)`` tensor lie.

    Attributes:
        lengths: The real entries of each cloud, or None if all are real.
        real: Their places among the ``B * N`` entries, or None if all are real.
    """

    def __init__(
        self,
        clouds: int,
        size: int,
        lengths: Lengths,
        device: torch.device,
        name: str = "lengths",
        minimum: int = 1,
    ) -> None:
        self.clouds = clouds
        self.size = size
        self.batch_size = max(clouds, 1)
        self.lengths: Tensor | None = None
        self.real: Tensor | None = None
        self._device = device
        if lengths is not None:
            self.lengths = valid_lengths(lengths, clouds, size, device, name, minimum)
            self.keep_only(torch.arange(size, device=device) < self.lengths[:, None])

    def keep_only(self, mask: Tensor) -> None:
        """Count only the entries in ``mask`` (B, N) as real."""
        self.real = mask.flatten().nonzero()[:, 0]

    def _from_ids(self, name: str, make: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply ``make`` to the cloud ids ``(B, 1)``, or reuse its result for this shape."""

        def compute() -> Tensor:
            return make(torch.arange(self.clouds, device=self._device)[:, None])

        # A selective checkpoint must see the same operations in both of its passes.
        if is_traced() or is_checkpoint_active() or self.clouds * self.size > _MOST_KEPT:
            return compute()
        return constant((name, self.clouds, self.size), self._device, compute)

    def make_batch(self) -> Tensor:
        """Return the cloud of each real entry."""
        return self.flatten(self._from_ids("batch", lambda ids: ids.repeat(1, self.size)), "batch")

    def make_starts(self, graph: Graph | None = None) -> Tensor:
        """Return where each cloud begins in the flat list, as ``(B, 1)``.

        Raises:
            ValueError: If ``graph`` has other clouds.
        """
        if self.lengths is None:
            starts = self._from_ids("starts", lambda ids: ids * self.size)
        else:
            starts = (self.lengths.cumsum(0) - self.lengths)[:, None]
        if graph is None:
            return starts
        check_graph(graph)
        checks.check_device(starts, "pos", graph.device)
        batch = self.make_batch()
        if not torch.compiler.is_compiling() and batch.shape[0] != graph.num_nodes:
            raise ValueError(f"{_OTHER_CLOUDS}: it has {graph.num_nodes} points, not {len(batch)}")
        checks.check_rows(batch, "graph", graph.num_nodes, graph.device)
        if self.lengths is None and graph._equal_clouds == self.clouds:
            return starts
        return _valid_starts(starts, batch, batch_of(graph), list(csr_of(graph).csr))

    def flatten(self, x: Tensor, name: str) -> Tensor:
        """Return the real entries of ``x``, cloud after cloud."""
        checks.check_tensor(x, name)
        if x.ndim not in (2, 3) or x.shape[0] != self.clouds or x.shape[1] != self.size:
            raise ValueError(
                f"{name} must have shape {(self.clouds, self.size)}, or that and channels, "
                f"got {tuple(x.shape)}"
            )
        entries = x.flatten(0, 1)
        return entries if self.real is None else entries[self.real]

    def pad(self, x: Tensor) -> Tensor:
        """Undo :meth:`flatten`, with zeros as padding."""
        if self.real is not None:
            x = x.new_zeros(self.clouds * self.size, *x.shape[1:]).index_copy(0, self.real, x)
        return x.reshape(self.clouds, self.size, *x.shape[1:])


def check_points(pos: Tensor, name: str, *, may_be_few: bool = False) -> None:
    """Check the shape of a padded batch of positions.

    A batch that looks like (B, C, N) gets a warning, unless its points ``may_be_few``.
    """
    checks.check_tensor(pos, name)
    if pos.ndim != 3 or pos.shape[2] == 0:
        raise ValueError(f"{name} must have shape (B, N, D), got {tuple(pos.shape)}")
    _, size, dims = pos.shape
    may_warn = not may_be_few and not torch.compiler.is_compiling()
    if may_warn and size in _CHANNEL_COUNTS and dims > max(2 * size, 9):
        shape = tuple(pos.shape)
        warn(f"{name} of shape {shape} looks channels-first; the layout is (B, N, D)", UserWarning)


def flatten_points(
    pos: Tensor,
    lengths: Lengths,
    names: tuple[str, str] = ("pos", "lengths"),
    *,
    min_length: int = 1,
    may_be_few: bool = False,
) -> tuple[Tensor, Padding]:
    """Run :func:`check_points`, and return the real points and the padding."""
    name, lengths_name = names
    check_points(pos, name, may_be_few=may_be_few)
    padding = Padding(pos.shape[0], pos.shape[1], lengths, pos.device, lengths_name, min_length)
    return padding.flatten(pos, name), padding


def check_same_clouds(one: Padding, other: Padding, names: str) -> None:
    if one.clouds != other.clouds:
        raise ValueError(f"{names} must have as many clouds, got {one.clouds} and {other.clouds}")
