"""Checks of padded clouds and their lengths."""

from torch import Tensor

from ..._kernels.fused_interface import Spans
from .._arguments import check_shape, checked_index, require

NAMES = "lengths2 lengths1"  # Of the points and of the queries.


def as_spans(points: Tensor, lengths: Tensor | None, name: str) -> Spans:
    """Check the type and the shape of the lengths of (B, P, D). A search checks their values."""
    if lengths is None:
        return Spans(points, None)
    return Spans(points, checked_index(lengths, name, points.shape[0]).to(points.device))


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
) -> tuple[Spans, Spans]:
    """Check the shapes of a search, and return its points ``p2`` and its queries ``p1``."""
    check_shape(p1, "p1", "B", "P1", "D")
    check_shape(p2, "p2", p1.shape[0], "P2", p1.shape[2])
    return as_spans(p2, lengths2, "lengths2"), as_spans(p1, lengths1, "lengths1")
