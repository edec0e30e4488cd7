"""PSNR, and the colour space of the paper (BT.601, full range)."""

import torch
from torch import Tensor

from ._core import checks
from ._core.ops import widest_float

TO_YUV = ((0.299, 0.587, 0.114), (-0.1687, -0.3313, 0.5), (0.5, -0.4187, -0.0813))
TO_RGB = ((1.0, 0.0, 1.402), (1.0, -0.34414, -0.71414), (1.0, 1.772, 0.0))
CHROMA_OFFSET = (0.0, 128.0, 128.0)


def psnr(a: Tensor, b: Tensor, peak: float = 255) -> Tensor:
    """The peak signal-to-noise ratio in dB, over all entries; infinite for equal tensors.

    Args:
        a: Any tensor.
        b: One of the same shape.
        peak: The value for full scale.

    Returns:
        A float64 scalar, differentiable in both.

    Raises:
        ValueError: If the shapes differ.

    Example:
        >>> round(float(psnr(torch.tensor([0.0, 10.0]), torch.tensor([1.0, 9.0]))), 2)
        48.13
    """
    checks.check_tensor(a, "a")
    checks.check_tensor(b, "b")
    checks.check_number(peak, "peak")
    if a.shape != b.shape:
        raise ValueError(f"a and b must have one shape, got {tuple(a.shape)} and {tuple(b.shape)}")
    return 10 * torch.log10(
        peak**2 / (a.to(widest_float(a)) - b.to(widest_float(a))).square().mean()
    )


def _colors(values: Tensor, name: str) -> Tensor:
    checks.check_tensor(values, name)
    if values.ndim == 0 or values.shape[-1] != 3:
        raise ValueError(f"{name} must have shape (..., 3), got {tuple(values.shape)}")
    return values if values.is_floating_point() else values.float()


def _mixed(values: Tensor, matrix: tuple[tuple[float, float, float], ...]) -> Tensor:
    a, b, c = values.unbind(-1)  # A matrix product would lose precision under autocast.
    return torch.stack([u * a + v * b + w * c for u, v, w in matrix], -1)


def rgb_to_yuv(rgb: Tensor) -> Tensor:
    """Colours ``(..., 3)`` on a 0..255 scale as Y, U and V, clipped to that range.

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
    rgb = _colors(rgb, "rgb")
    return (_mixed(rgb, TO_YUV) + rgb.new_tensor(CHROMA_OFFSET)).clamp(0, 255)


def yuv_to_rgb(yuv: Tensor) -> Tensor:
    """The inverse of :func:`rgb_to_yuv`, clipped to 0..255 and not rounded.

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
    yuv = _colors(yuv, "yuv")
    return _mixed(yuv - yuv.new_tensor(CHROMA_OFFSET), TO_RGB).clamp(0, 255)
