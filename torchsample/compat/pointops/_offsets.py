"""Flat clouds with their ends. The searches check the values, without waiting for the device."""

from torch import Tensor
from torch.nn.functional import pad

from ..._kernels.fused_interface import Spans
from .._arguments import check_shape, checked_index

NAMES = "offset new_offset"


def offset2ptr(offset: Tensor, name: str, clouds: int | str = "B") -> Tensor:
    """Return the bounds of the clouds, from their ends."""
    return pad(checked_index(offset, name, clouds), (1, 0))


def checked_clouds(xyz: Tensor, offset: Tensor, prefix: str = "", clouds: int | str = "B") -> Spans:
    """Check the shapes of positions and their ends, whose names in errors begin with ``prefix``."""
    check_shape(xyz, f"{prefix}xyz", "N", 3)
    return Spans(xyz.detach(), checked_index(offset, f"{prefix}offset", clouds).to(xyz.device))


def checked_pair(
    xyz: Tensor, offset: Tensor, new_xyz: Tensor | None, new_offset: Tensor | None
) -> tuple[Spans, Spans]:
    """Return the sources and the queries, which are the same unless both parts are given."""
    sources = checked_clouds(xyz, offset)
    if new_xyz is None or new_offset is None or (new_xyz is xyz and new_offset is offset):
        return sources, sources
    return sources, checked_clouds(new_xyz, new_offset, "new_", offset.shape[0])
