"""Rate-distortion curves, and Bjontegaard's average distances between two of them."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

import torchsample as ts

Curve = Sequence[tuple[float, float]]  # Bits per point, and PSNR.
STEPS = (8, 16, 32, 64)


def _mean_gap(anchor: np.ndarray, test: np.ndarray) -> float:
    """Between cubic fits of the second row against the first, where both have points."""
    if min(anchor.shape[1], test.shape[1]) < 4:
        raise ValueError("each curve needs at least 4 points")
    low = max(anchor[0].min(), test[0].min())
    high = min(anchor[0].max(), test[0].max())
    if low >= high:
        raise ValueError("the curves do not overlap")
    area = np.polyint(np.polyfit(*test, 3) - np.polyfit(*anchor, 3))
    return float((np.polyval(area, high) - np.polyval(area, low)) / (high - low))


def _logarithmic(curve: Curve) -> np.ndarray:
    return np.array([(np.log10(rate), quality) for rate, quality in curve]).T


def bd_psnr(anchor: Curve, test: Curve) -> float:
    """The dB gained at equal rate."""
    return _mean_gap(_logarithmic(anchor), _logarithmic(test))


def saving(anchor: Curve, test: Curve) -> float:
    """The percentage of the rate saved at equal PSNR: minus the BD-rate."""
    return 100 * (1 - 10 ** _mean_gap(_logarithmic(anchor)[::-1], _logarithmic(test)[::-1]))


def measure(pos: Tensor, color: Tensor, mode: str, steps: Sequence[float] = STEPS) -> Curve:
    streams = (ts.codec.encode(pos, color, step=step, mode=mode) for step in steps)
    return [
        (8 * len(s) / len(pos), float(ts.psnr(ts.codec.decode(s, pos), color))) for s in streams
    ]
