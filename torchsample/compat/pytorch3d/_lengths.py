"""Checks of padded clouds and their lengths."""

from torch import Tensor

from .._arguments import check_shape, checked_index, require


def checked_lengths(lengths: Tensor | None, name: str, points: Tensor) -> Tensor | None:
    """Check the numbers of real points of (B, P, D), and return them as int64 on its device."""
    if lengths is None:
        return None
    clouds, size, _ = points.shape
    lengths = checked_index(lengths, name, clouds)
    require((lengths >= 0) & (lengths <= size), f"{name} must lie in [0, {size}]")
    return lengths.to(points.device)


def checked_pair(
    p1: Tensor, p2: Tensor, lengths1: Tensor | None, lengths2: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    """Check the arguments of a search, and return both lengths."""
    check_shape(p1, "p1", "B", "P1", "D")
    check_shape(p2, "p2", p1.shape[0], "P2", p1.shape[2])
    return checked_lengths(lengths1, "lengths1", p1), checked_lengths(lengths2, "lengths2", p2)
