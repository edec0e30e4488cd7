"""The gradient of a weighted sum in its weights."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._jit.compile import Array, array, kernel
from ..._jit.simd import at, lane_sum, lanes, load_some, muladd, put, select, splat
from ..._jit.threads import run, spans


@kernel
def _entry_dot(
    start: int, stop: int, y: Array, index: Array, x: Array, out: Array, width: Any
) -> None:
    k, channels = index.shape[1], x.shape[1]
    for i in range(start, stop):
        for entry in range(i * k, i * k + k):
            source, total = at(index, entry) * channels, splat(0.0, x, width)
            for channel in range(0, channels, len(width)):
                left = channels - channel
                target = load_some(y, i * channels + channel, left, width)
                value = load_some(x, source + channel, left, width)
                total = select(target == 0, total, muladd(target, value, total))
            put(out, entry, lane_sum(total))


def entry_dot(y: Tensor, index: Tensor, x: Tensor) -> Tensor:
    targets = array(y)
    out = np.empty(index.shape, targets.dtype)
    width = lanes(4 if x.shape[1] <= 4 else 16)
    pieces = spans(len(index), 2**17 // max(x.shape[1], 16))
    run(_entry_dot, pieces, targets, array(index), array(x), out, width)
    return torch.from_numpy(out)
