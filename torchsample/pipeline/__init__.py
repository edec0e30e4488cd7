"""What the commands do, on :class:`PointCloud` objects and on files.

There are four jobs: ``_thin.py``, ``_transfer.py``, ``_fill.py``, and ``samples/`` for sampling and
reconstruction. They share ``fields/``, which knows what each field of a cloud is and how to
interpolate it, and ``tiles/``, which cuts work that is too large for memory into pieces.
"""

from ._fill import fill
from ._thin import thin, thin_file
from ._transfer import transfer, transfer_file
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
