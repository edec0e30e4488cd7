"""What the commands do, on :class:`PointCloud` objects."""

from .jobs import fill, thin, thin_file, transfer, transfer_file
from .samples import Samples
from .samples.api import read_samples, reconstruct, sample, write_samples

__all__ = [
    "Samples",
    "fill",
    "read_samples",
    "reconstruct",
    "sample",
    "thin",
    "thin_file",
    "transfer",
    "transfer_file",
    "write_samples",
]
