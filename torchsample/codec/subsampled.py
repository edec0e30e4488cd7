"""The paper's pipeline: RAHT and RLGR for luma on all voxels, and for chroma on samples."""

import numpy as np

from .._jit.compile import Array
from . import rlgr
from .lattice_graph import fill, lattice_graph
from .raht import Raht
from .sample_sets import rabs_set, uniform_set
from .voxels import Voxels, checksum


class Chroma:
    """Where chroma is kept, with the transforms of the three channels."""

    def __init__(self, voxels: Voxels, mode: str, ratio: float) -> None:
        self.cells = voxels.cells
        self.picked = np.ones(len(voxels.keys), bool)
        if mode != "full" and len(voxels.keys) > 1:
            self.graph = lattice_graph(voxels.cells)
            if mode == "uniform":
                self.picked = uniform_set(voxels, ratio)
            else:
                self.picked = rabs_set(voxels, self.graph, ratio)
        self.checksum = checksum(self.picked, "u1")
        luma = Raht(voxels.keys)
        chroma = luma if self.picked.all() else Raht(voxels.keys[self.picked])
        self.transforms = luma, chroma, chroma


def quantise(coefficients: Array, step: float) -> Array:
    """Count the nearest whole number of steps, with halves away from zero."""
    return (np.sign(coefficients) * np.floor(abs(coefficients) / step + 0.5)).astype(np.int64)


def _reconstruct_colors(chroma: Chroma, symbols: list[Array], step: float) -> Array:
    """Turn the quantised coefficients of Y, U and V into RGB on all voxels."""
    pairs = zip(chroma.transforms, symbols, strict=True)
    y, u, v = (raht.inverse(channel * step) for raht, channel in pairs)
    if len(u) < len(y):
        u, v = fill(chroma.graph, chroma.cells, chroma.picked, np.stack([u, v]))
    u = u - 128
    v = v - 128
    return np.stack([y + 1.402 * v, y - 0.34414 * u - 0.71414 * v, y + 1.772 * u], 1)


def encode(chroma: Chroma, rgb: Array, step: float) -> tuple[bytes, Array]:
    """Return the payload, and the colours that it decodes to."""
    r, g, b = rgb.T
    y = 0.299 * r + 0.587 * g + 0.114 * b
    r, g, b = rgb[chroma.picked].T
    u = 128 - 0.1687 * r - 0.3313 * g + 0.5 * b
    v = 128 + 0.5 * r - 0.4187 * g - 0.0813 * b
    symbols = []
    for raht, channel in zip(chroma.transforms, (y, u, v), strict=True):
        coefficients = raht.forward(channel.clip(0, 255))
        symbols.append(quantise(coefficients, step))
    payload = b"".join(map(rlgr.encode, symbols))
    return payload, _reconstruct_colors(chroma, symbols, step)


def decode(chroma: Chroma, payload: bytes, step: float) -> Array:
    symbols = []
    for transform in chroma.transforms:
        channel, used = rlgr.decode(payload, len(transform))
        symbols.append(channel)
        payload = payload[used:]
    return _reconstruct_colors(chroma, symbols, step)
