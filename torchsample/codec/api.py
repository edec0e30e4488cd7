"""From colours to bytes and back."""

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.torch_private import hide_from_compiler
from .._core.views import view_as_array
from .._jit.compile import Array
from . import predictive, stream, subsampled
from .voxels import Voxels, checksum, voxelise


def _checked_voxels(pos: Tensor, size: float) -> Voxels:
    checks.check_positions(pos)
    if pos.shape[1] != 3:
        raise ValueError(f"pos must have shape (N, 3), got {tuple(pos.shape)}")
    points = pos.detach().cpu().double()
    checks.check_cloud_values(points, None)
    return voxelise(view_as_array(points), size)


def voxel_colors(color: Tensor, voxels: Voxels) -> Array:
    """Check the colours, and return their mean in each voxel."""
    checks.check_tensor(color, "color")
    if color.is_complex():
        raise TypeError(f"color must hold real numbers, got {color.dtype}")
    if color.shape != (len(voxels.of_point), 3):
        raise ValueError(f"color must have the shape of pos, got {tuple(color.shape)}")
    values = view_as_array(color.detach().cpu().double())
    if not 0 <= values.min(initial=0) <= values.max(initial=0) <= 255:
        raise ValueError("color must lie in 0..255")
    sums = np.stack([np.bincount(voxels.of_point, channel) for channel in values.T], 1)
    return sums / np.bincount(voxels.of_point)[:, None]


def _round_to_bytes(rgb: Array) -> Array:
    return np.floor(np.nan_to_num(rgb, copy=False).clip(0, 255) + 0.5).astype(np.uint8)


@hide_from_compiler
def encode(
    pos: Tensor,
    color: Tensor,
    *,
    step: float,
    ratio: float = 0.25,
    mode: str = "best",
    voxel_size: float | None = None,
) -> bytes:
    """Compress the colours of a cloud whose positions the decoder will have.

    Points in one voxel share their mean colour. The work runs on the CPU.

    Args:
        pos: Shape ``(N, 3)``: whole numbers, unless ``voxel_size`` is given.
        color: RGB on a 0..255 scale, shape ``(N, 3)``.
        step: The quantiser's step, from 1/16 to 4096. 8 is fine and 64 is coarse.
        ratio: The share of the voxels that keep their chroma in the modes ``"paper"``
            and ``"uniform"``. Mode ``"best"`` chooses for itself.
        mode: ``"best"``, or plain RAHT and RLGR with chroma on the samples of RABS
            (``"paper"``), on a lattice (``"uniform"``) or everywhere (``"full"``).
        voxel_size: Code the cells ``floor(pos / voxel_size)``. The stream stores it.

    Returns:
        The stream.

    Raises:
        ValueError: If an option is out of range, ``color`` is floats that do not exceed 1, or the
            positions are not whole numbers and there is no ``voxel_size``.

    Example:
        >>> pos, color = torch.tensor([[0, 0, 0], [1, 0, 0]]), torch.tensor([[9, 9, 9]] * 2)
        >>> decode(encode(pos, color, step=1), pos).tolist()
        [[9, 9, 9], [9, 9, 9]]
    """
    checks.check_tensor(color, "color")
    if color.is_floating_point() and color.numel() and 0 < color.max() <= 1:
        raise ValueError(
            "color is on a 0..255 scale, but no value exceeds 1: multiply it by 255, or pass "
            "integers if it is meant to be nearly black"
        )
    return encoded(pos, color, step, ratio, mode, voxel_size)[0]


def encoded(
    pos: Tensor, color: Tensor, step: float, ratio: float, mode: str, voxel_size: float | None
) -> tuple[bytes, Tensor]:
    """Do the work of :func:`encode`, and also return the colours that the stream decodes to."""
    checks.check_choice(mode, "mode", stream.MODES)
    checks.check_ratio(ratio)
    checks.check_number(step, "step")
    if not stream.LEAST_STEP <= step <= stream.MOST_STEP:
        raise ValueError(f"step must be from 1/16 to {stream.MOST_STEP:g}, got {step}")
    if voxel_size is not None:
        checks.check_number(voxel_size, "voxel_size")
    step = float(np.float32(step))  # The header stores no more than this.
    ratio = float(ratio)
    size = float(voxel_size or 0)
    voxels = _checked_voxels(pos, size)
    rgb = voxel_colors(color, voxels)
    payload = b""
    sample_checksum = 0
    if len(rgb) and mode == "best":
        payload, rgb, _ = predictive.encode(voxels, rgb, step)
    elif len(rgb):
        chroma = subsampled.Chroma(voxels, mode, ratio)
        payload, rgb = subsampled.encode(chroma, rgb, step)
        sample_checksum = chroma.checksum
    colors = _round_to_bytes(rgb)
    header = stream.Header(
        mode=mode,
        step=step,
        ratio=ratio,
        voxel_size=size,
        voxels=len(rgb),
        geometry=voxels.checksum,
        samples=sample_checksum,
        colors=checksum(colors, "u1"),
    )
    data = stream.pack(header, payload)
    return data, torch.from_numpy(colors.take(voxels.of_point, 0))


@hide_from_compiler
def decode(data: bytes, pos: Tensor) -> Tensor:
    """Decompress the colours of a stream.

    Args:
        data: From :func:`encode`, of this or any earlier release.
        pos: The positions that were encoded, in any order.

    Returns:
        uint8 ``(N, 3)``, in the order and on the device of ``pos``.

    Raises:
        ValueError: If the stream is truncated, corrupt or newer than this release, or if
            ``pos`` does not give the voxels that were encoded.

    Example:
        >>> pos = torch.tensor([[0, 0, 0]])
        >>> decode(encode(pos, pos + 9, step=1), pos).tolist()
        [[9, 9, 9]]
    """
    if not isinstance(data, (bytes, bytearray, memoryview)):
        raise TypeError(f"data must be bytes, got {type(data).__name__}")
    header, payload = stream.unpack(bytes(data))
    try:
        voxels = _checked_voxels(pos, header.voxel_size)
    except ValueError as error:
        reason = str(error).partition(": give")[0]  # The advice that follows is for an encoder.
        raise ValueError(f"pos is not the geometry of this stream: {reason}") from None
    if (len(voxels.keys), voxels.checksum) != (header.voxels, header.geometry):
        raise ValueError(
            f"pos is not the geometry of this stream: its {len(voxels.keys)} voxels differ "
            f"from the {header.voxels} that were encoded"
        )
    rgb = np.empty((0, 3))
    with np.errstate(all="ignore"):  # A corrupt payload may overflow; the checksum tells.
        if header.voxels and header.mode == "best":
            rgb = predictive.decode(voxels, payload, header.step)
        elif header.voxels:
            chroma = subsampled.Chroma(voxels, header.mode, header.ratio)
            if chroma.checksum != header.samples:
                raise ValueError(
                    "the stream is corrupt: its sample set does not match the geometry"
                )
            rgb = subsampled.decode(chroma, payload, header.step)
    colors = _round_to_bytes(rgb)
    if checksum(colors, "u1") != header.colors:
        raise ValueError("the stream is corrupt: its colours do not match their checksum")
    return torch.from_numpy(colors.take(voxels.of_point, 0)).to(pos.device)
