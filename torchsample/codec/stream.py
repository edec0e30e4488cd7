"""The container: a header, the payload and a checksum of both. See docs/formats.md."""

import struct
import zlib
from typing import NamedTuple

MAGIC = b"TSCC"
VERSION = 1
MODES = ("full", "uniform", "paper", "best")
LEAST_STEP = 1 / 16
MOST_STEP = 4096.0
_HEADER = struct.Struct("<4sBBfddIIIII")
_CRC = struct.Struct("<I")


class Header(NamedTuple):
    mode: str
    step: float
    ratio: float
    voxel_size: float  # 0 where the positions are the voxels.
    voxels: int
    geometry: int  # The checksums of the voxels, the sample set and the decoded colours.
    samples: int
    colors: int


def pack(header: Header, payload: bytes) -> bytes:
    """Put a header and a payload into a stream."""
    mode, *fields = header
    body = _HEADER.pack(MAGIC, VERSION, MODES.index(mode), *fields, len(payload)) + payload
    return body + _CRC.pack(zlib.crc32(body))


def unpack(data: bytes) -> tuple[Header, bytes]:
    """Check a stream, and return its header and its payload."""
    if not data.startswith(MAGIC[: len(data)]):
        raise ValueError("data is not a torchsample colour stream")
    if len(data) > len(MAGIC) and data[len(MAGIC)] > VERSION:
        raise ValueError(
            f"the stream has format version {data[len(MAGIC)]}, and needs a newer torchsample"
        )
    if len(data) < _HEADER.size + _CRC.size:
        raise ValueError("the stream is truncated")
    _, version, mode, *fields, size = _HEADER.unpack_from(data)
    if len(data) < _HEADER.size + size + _CRC.size:
        raise ValueError(f"the stream is truncated: its payload should have {size} bytes")
    body = data[: _HEADER.size + size]
    if data[len(body) :] != _CRC.pack(zlib.crc32(body)):
        raise ValueError("the stream is corrupt: its checksum does not match")
    step, ratio, voxel_size = fields[:3]
    in_range = LEAST_STEP <= step <= MOST_STEP and 0 < ratio <= 1 and 0 <= voxel_size < float("inf")
    if version != VERSION or mode >= len(MODES) or not in_range:
        raise ValueError("the stream is corrupt: its settings are out of range")
    return Header(MODES[mode], *fields), body[_HEADER.size :]
