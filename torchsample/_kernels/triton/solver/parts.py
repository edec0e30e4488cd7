"""Cut clouds into parts of 2**bits rows, without knowing their sizes on the host.

Each part has a numbered slot. Those of cloud c begin at ``(ptr[c] >> bits) + c``, which leaves room
for all its parts, so a program finds its rows from ``ptr`` alone. A spare slot has no rows.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import triton
import triton.language as tl

from ...._core.layout import CSR
from ..launch import Value

WHOLE_BITS = 31  # With these, each cloud is one part, and its slot is its number.
MAX_WHOLE_ROWS = 4096  # Clouds that are larger on average are split.
_MAX_OUTSIZED_ROWS = 32768  # So is a batch of small clouds with one that is larger than this.
_largest_clouds: WeakKeyDictionary[Any, int] = WeakKeyDictionary()  # By the memory of `ptr`.


class Part(NamedTuple):
    """The rows of one program."""

    cloud: Value
    start: Value
    stop: Value
    slot: Value
    first_slot: Value  # Of its cloud.
    slots: Value  # The number of its cloud's parts, which is 1 for an empty cloud.


def needs_split(csr: CSR, may_wait: bool) -> bool:
    """Return whether one program for each cloud would leave most of the device idle."""
    count = len(csr.perm)
    if count > MAX_WHOLE_ROWS * (len(csr.ptr) - 1):
        return True
    if count <= _MAX_OUTSIZED_ROWS or not may_wait:
        return False
    key = csr.ptr.untyped_storage()
    if key not in _largest_clouds:
        _largest_clouds[key] = int(csr.ptr.cpu().diff().max())
    return _largest_clouds[key] > _MAX_OUTSIZED_ROWS


def count_slots(csr: CSR, bits: int) -> int:
    return (len(csr.perm) >> bits) + len(csr.ptr) - 1


@triton.jit
def find_cloud(ptr: Value, cloud: Value, bits: Value) -> Part:
    """Return all rows of a cloud, with the slots of its parts."""
    start = tl.load(ptr + cloud)
    stop = tl.load(ptr + cloud + 1)
    first_slot = (start >> bits) + cloud
    slots = (tl.maximum(stop - start - 1, 0) >> bits) + 1
    return Part(cloud, start, stop, first_slot, first_slot, slots)


@triton.jit
def as_one_part(whole: Part) -> Part:
    """Return a cloud as the only part of itself."""
    return Part(whole.cloud, whole.start, whole.stop, whole.slot, whole.slot, 1)


@triton.jit
def find_part(ptr: Value, slot: Value, clouds: Value, bits: Value) -> Part:
    """Return the part that has this slot."""
    cloud = tl.zeros((), tl.int32)
    beyond = cloud + clouds
    while beyond - cloud > 1:
        middle = cloud + ((beyond - cloud) >> 1)
        begun = (tl.load(ptr + middle) >> bits) + middle <= slot
        cloud = tl.where(begun, middle, cloud)
        beyond = tl.where(begun, beyond, middle)
    whole = find_cloud(ptr, cloud, bits)
    number = slot - whole.first_slot
    start = whole.start + (number << bits)
    stop = tl.minimum(whole.start + ((number + 1) << bits), whole.stop)
    return Part(cloud, start, stop, slot.to(tl.int64), whole.first_slot, whole.slots)
