"""PSNR, and the colour space of the paper (BT.601, full range)."""

import torch
from torch import Tensor

from ._core import checks
from ._core.ops import widest_float

TO_YUV = ((0.299, 0.587, 0.114), (-0.1687, -0.3313, 0.5), (0.5, -0.4187, -0.0813))
TO_RGB = ((1.0, 0.0, 1.402), (1.0, -0.34414, -0.71414), (1.0, 1.772, 0.0))
CHROMA_OFFSET = (0.0, 128.0, 128.0)


def psnr(a: Tensor, b: Tensor, peak: float = 255) -> Tensor:
    """Measure the peak signal-to-noise ratio in dB, over all entries.

    Args:
        a: Any tensor.
        b: A tensor of the same shape, on the same device.
        peak: The value for full scale.

    Returns:
        A float64 scalar, differentiable in both. It is infinite for equal tensors.

    Raises:
        ValueError: If the shapes or the devices differ.

    Example:
        >>> round(float(psnr(torch.tensor([0.0, 10.0]), torch.tensor([1.0, 9.0]))), 2)
        48.13
    """
    checks.check_tensor(a, "a")
    checks.check_tensor(b, "b")
    checks.check_number(peak, "peak")
    if a.shape != b.shape:
        raise ValueError(f"a and b must have one shape, got {tuple(a.shape)} and {tuple(b.shape)}")
    checks.check_device(b, "b", a.device)
    dtype = widest_float(a)
    mean_square = (a.to(dtype) - b.to(dtype)).square().mean()
    return 10 * torch.log10(float(peak) ** 2 / mean_square)


def _checked_colors(values: Tensor, name: str) -> Tensor:
    """Return colours in float32 at least: sums in half precision would be whole levels off."""
    checks.check_tensor(values, name)
    if values.ndim == 0 or values.shape[-1] != 3:
        raise ValueError(f"{name} must have shape (..., 3), got {tuple(values.shape)}")
    return values if values.dtype == torch.float64 else values.float()


def _mix_channels(values: Tensor, matrix: tuple[tuple[float, float, float], ...]) -> Tensor:
    a, b, c = values.unbind(-1)  # A matrix product would lose precision under autocast.
    return torch.stack([u * a + v * b + w * c for u, v, w in matrix], -1)


def _clip_like(colors: Tensor, given: Tensor) -> Tensor:
    """Clip colours to 0..255, in the dtype of the caller's tensor if that is floating point."""
    colors = colors.clamp(0, 255)
    return colors.to(given.dtype) if given.is_floating_point() else colors


def rgb_to_yuv(rgb: Tensor) -> Tensor:
    """Convert RGB to Y, U and V (BT.601, full range), clipped to 0..255.

    Args:
        rgb: Shape ``(..., 3)``, on a 0..255 scale.

    Returns:
        The same shape, in floating point.

    Raises:
        ValueError: If the last axis is not of size 3.

    Example:
        >>> rgb_to_yuv(torch.tensor([255, 255, 255])).round()
        tensor([255., 128., 128.])
    """
    wide = _checked_colors(rgb, "rgb")
    yuv = _mix_channels(wide, TO_YUV) + wide.new_tensor(CHROMA_OFFSET)
    return _clip_like(yuv, rgb)


def yuv_to_rgb(yuv: Tensor) -> Tensor:
    """Convert Y, U and V back to RGB, clipped to 0..255 and not rounded.

    Args:
        yuv: Shape ``(..., 3)``, on a 0..255 scale.

    Returns:
        The same shape, in floating point.

    Raises:
        ValueError: If the last axis is not of size 3.

    Example:
        >>> yuv_to_rgb(torch.tensor([255, 128, 128]))
        tensor([255., 255., 255.])
    """
    wide = _checked_colors(yuv, "yuv")
    rgb = _mix_channels(wide - wide.new_tensor(CHROMA_OFFSET), TO_RGB)
    return _clip_like(rgb, yuv)
