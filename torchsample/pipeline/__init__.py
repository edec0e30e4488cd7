"""What the commands do, on :class:`PointCloud` objects and on files.

There are four jobs: ``thinning/``, ``transferring/``, ``filling/``, and ``samples/`` for sampling
and reconstruction. They share ``fields/``, which knows what each field of a cloud is and how to
interpolate it, and ``tiles/``, which cuts work that is too large for memory into pieces.
"""

from .filling.api import fill
from .samples import Samples
from .samples.api import read_samples, reconstruct, sample, write_samples
from .thinning.api import thin, thin_file
from .transferring.api import transfer, transfer_file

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
