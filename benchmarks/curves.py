"""Rate-distortion curves, and Bjontegaard's average distances between two of them."""

from collections.abc import Sequence

import bjontegaard
from torch import Tensor

import torchsample as ts

Curve = Sequence[tuple[float, float]]  # Bits per point, and PSNR.
STEPS = (8, 16, 32, 64)

# Bjontegaard's original cubic fit, over whatever range both curves cover. Published curves have
# other numbers of points than ours.
_BD_OPTIONS = {"method": "cubic", "require_matching_points": False, "min_overlap": 0}


def bd_psnr(anchor: Curve, test: Curve) -> float:
    """Return the dB that ``test`` gains over ``anchor`` at equal rate."""
    anchor_rate, anchor_psnr = zip(*anchor, strict=True)
    test_rate, test_psnr = zip(*test, strict=True)
    gain = bjontegaard.bd_psnr(anchor_rate, anchor_psnr, test_rate, test_psnr, **_BD_OPTIONS)
    return float(gain)


def saving(anchor: Curve, test: Curve) -> float:
    """Return the percentage of the rate that ``test`` saves at equal PSNR: minus the BD-rate."""
    anchor_rate, anchor_psnr = zip(*anchor, strict=True)
    test_rate, test_psnr = zip(*test, strict=True)
    bd_rate = bjontegaard.bd_rate(anchor_rate, anchor_psnr, test_rate, test_psnr, **_BD_OPTIONS)
    return -float(bd_rate)


def measure(pos: Tensor, color: Tensor, mode: str, steps: Sequence[float] = STEPS) -> Curve:
    """Encode and decode a cloud at each step, and return its rate-distortion curve."""
    curve = []
    for step in steps:
        data = ts.codec.encode(pos, color, step=step, mode=mode)
        decoded = ts.codec.decode(data, pos)
        curve.append((8 * len(data) / len(pos), float(ts.psnr(decoded, color))))
    return curve
