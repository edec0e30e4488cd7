"""Weighted sums of a few rows each, and their adjoint."""

from typing import Any

import torch
from torch import Tensor

from ..._jit.compile import Array, aligned_rows, array, kernel
from ..._jit.simd import (
    LINE,
    at,
    lanes,
    load_some,
    muladd,
    prefetch_for_one_use,
    put,
    splat,
    store_some,
)
from ..._jit.threads import run, spans

_AHEAD = 512  # Items of the gradient that are fetched before their turn.


def channel_lanes(values: Array) -> tuple[int, ...]:
    """Choose a vector for the channels of ``values``: one cache line or less, or four lines."""
    channels = values.shape[1]
    return lanes(4 if channels <= 4 else 256 // values.itemsize if channels > 32 else 16)


@kernel
def _gather(
    start: int, stop: int, x: Array, index: Array, weight: Array, out: Array, width: Any
) -> None:
    k, channels = index.shape[1], x.shape[1]
    for i in range(start, stop):
        for channel in range(0, channels, len(width)):
            left, total = channels - channel, splat(0.0, x, width)
            for entry in range(i * k, i * k + k):
                if at(weight, entry) != 0:
                    values = load_some(x, at(index, entry) * channels + channel, left, width)
                    total = muladd(at(weight, entry), values, total)
            store_some(out, i * channels + channel, left, total, width)


def weighted_gather(x: Tensor, index: Tensor, weight: Tensor) -> Tensor:
    values = array(x.to(weight.dtype))
    out = aligned_rows(len(index), x.shape[1], values.dtype)
    pieces = spans(len(index), 2**18 // max(x.shape[1], 16))
    run(_gather, pieces, values, array(index), array(weight), out, channel_lanes(values))
    return torch.from_numpy(out).to(x.dtype)


@kernel
def _scatter(
    low: int, high: int, gradient: Array, index: Array, weight: Array, out: Array, width: Any
) -> None:
    """Sum into the rows ``low`` to ``high``, each in the order of the targets."""
    k, channels = index.shape[1], gradient.shape[1]
    for item in range(low * channels, high * channels):
        put(out, item, 0.0)
    for i in range(len(index)):
        for channel in range(0, channels, len(width)):
            left = channels - channel
            values = load_some(gradient, i * channels + channel, left, width)
            for item in range(0, len(width), LINE):
                prefetch_for_one_use(gradient, i * channels + channel + item + _AHEAD)
            for entry in range(i * k, i * k + k):
                row = at(index, entry)
                if low <= row < high and at(weight, entry) != 0:
                    total = load_some(out, row * channels + channel, left, width)
                    total = muladd(at(weight, entry), values, total)
                    store_some(out, row * channels + channel, left, total, width)


def weighted_scatter(gradient: Tensor, index: Tensor, weight: Tensor, rows: int) -> Tensor:
    values = array(gradient.to(weight.dtype))
    out = aligned_rows(rows, values.shape[1], values.dtype)
    # Every piece reads all of `index`, so there is only one for each thread.
    pieces = spans(rows, max(-(-rows // torch.get_num_threads()), 2**16 // values.shape[1]), rows)
    run(_scatter, pieces, values, array(index), array(weight), out, channel_lanes(values))
    return torch.from_numpy(out).to(gradient.dtype)
