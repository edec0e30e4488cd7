"""Between padded batches and flat lists of points."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._core import checks
from .._core.functional import is_transformed
from .._core.notices import warn
from .._core.ops import operation
from .._core.sync import constant

Lengths = Tensor | Sequence[int] | None
_CHANNEL_COUNTS = (2, 3, 4, 6, 7, 9)


@operation("valid_lengths", fake=lambda lengths, size: torch.empty_like(lengths))
def _valid_lengths(lengths: Tensor, size: int) -> Tensor:
    """A copy, so that a compiler cannot drop the check."""
    checks.require(((lengths >= 1) & (lengths <= size)).all(), f"lengths must lie in [1, {size}]")
    return lengths.clone()


def checked_lengths(lengths: Tensor | Sequence[int], clouds: int, device: torch.device) -> Tensor:
    lengths = torch.as_tensor(lengths, device=device)
    checks.check_integers(lengths, "lengths")
    if lengths.shape != (clouds,):
        raise ValueError(f"lengths must have shape ({clouds},), got {tuple(lengths.shape)}")
    return lengths.long()


class Padding:
    """The real entries of a ``(B, N, ...)`` tensor."""

    def __init__(self, clouds: int, size: int, lengths: Lengths, device: torch.device) -> None:
        self.clouds, self.size, self.device = clouds, size, device
        self.batch_size = max(clouds, 1)
        self.lengths = self.real = None
        if lengths is not None:
            self.lengths = _valid_lengths(checked_lengths(lengths, clouds, device), size)
            mask = torch.arange(size, device=device) < self.lengths[:, None]
            self.real = mask.flatten().nonzero()[:, 0]

    def _kept(self, name: str, make: Callable[[], Tensor]) -> Tensor:
        if self.lengths is not None or torch.compiler.is_compiling() or is_transformed():
            return make()
        return constant((name, self.clouds, self.size), self.device, make)

    def _ids(self) -> Tensor:
        return torch.arange(self.clouds, device=self.device)[:, None]

    @property
    def batch(self) -> Tensor:
        return self._kept("batch", lambda: self.flat(self._ids().repeat(1, self.size), "batch"))

    @property
    def starts(self) -> Tensor:
        """Where each cloud begins in the flat list, as ``(B, 1)``."""
        if self.lengths is None:
            return self._kept("starts", lambda: self._ids() * self.size)
        return (self.lengths.cumsum(0) - self.lengths)[:, None]

    def flat(self, x: Tensor, name: str) -> Tensor:
        checks.check_tensor(x, name)
        if x.ndim not in (2, 3) or x.shape[0] != self.clouds or x.shape[1] != self.size:
            raise ValueError(
                f"{name} must have shape {(self.clouds, self.size)}, or that and channels, "
                f"got {tuple(x.shape)}"
            )
        return x.flatten(0, 1) if self.real is None else x.flatten(0, 1)[self.real]

    def padded(self, x: Tensor) -> Tensor:
        if self.real is not None:
            x = x.new_zeros(self.clouds * self.size, *x.shape[1:]).index_copy(0, self.real, x)
        return x.reshape(self.clouds, self.size, *x.shape[1:])


def flat_points(
    pos: Tensor, lengths: Lengths, name: str = "pos", may_be_few: bool = False
) -> tuple[Tensor, Padding]:
    checks.check_tensor(pos, name)
    if pos.ndim != 3:
        raise ValueError(f"{name} must have shape (B, N, D), got {tuple(pos.shape)}")
    clouds, size, dims = pos.shape
    noticing = not may_be_few and not torch.compiler.is_compiling()
    if noticing and size in _CHANNEL_COUNTS and dims > max(2 * size, 9):
        message = (
            f"{name} of shape {tuple(pos.shape)} looks channels-first; the layout is (B, N, D)"
        )
        warn(message, UserWarning)
    padding = Padding(clouds, size, lengths, pos.device)
    return padding.flat(pos, name), padding


def check_same_clouds(one: Padding, other: Padding, names: str) -> None:
    if one.clouds != other.clouds:
        raise ValueError(f"{names} must have as many clouds, got {one.clouds} and {other.clouds}")
