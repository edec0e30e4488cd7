"""From the ends of flat clouds to the cloud of each point, without waiting for the device."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ..._core.segment import ptr2index
from .._arguments import check_shape, checked_index, require


class Clouds(NamedTuple):
    xyz: Tensor  # Detached.
    ptr: Tensor  # int64 [B + 1]
    batch: Tensor  # int64 [N]

    @property
    def batch_size(self) -> int:
        return max(self.ptr.shape[0] - 1, 1)


def offset2ptr(offset: Tensor, name: str, clouds: int | str = "B") -> Tensor:
    """Return the bounds of the clouds, from their ends."""
    return pad(checked_index(offset, name, clouds), (1, 0))


def checked_clouds(
    xyz: Tensor, offset: Tensor, prefix: str = "", clouds: int | str = "B"
) -> Clouds:
    """Check positions and their ends, whose names in errors begin with ``prefix``."""
    check_shape(xyz, f"{prefix}xyz", "N", 3)
    ptr = offset2ptr(offset, f"{prefix}offset", clouds).to(xyz.device)
    sound = (ptr.diff() >= 0).all() & (ptr[-1] == xyz.shape[0])
    require(sound, f"{prefix}offset must ascend, and end at the number of points of {prefix}xyz")
    return Clouds(xyz.detach(), ptr, ptr2index(ptr, xyz.shape[0]))


def checked_pair(
    xyz: Tensor, offset: Tensor, new_xyz: Tensor | None, new_offset: Tensor | None
) -> tuple[Clouds, Clouds]:
    """Return the sources and the queries, which are the same unless both parts are given."""
    sources = checked_clouds(xyz, offset)
    if new_xyz is None or new_offset is None or (new_xyz is xyz and new_offset is offset):
        return sources, sources
    return sources, checked_clouds(new_xyz, new_offset, "new_", offset.shape[0])
