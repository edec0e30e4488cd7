"""From the samples back to every point."""

from .assign import assign
from .fit import fit_values
from .gather import weighted_sum
from .glr import reconstruct
from .interpolate import interpolate
from .kriging import upsample, upsampling_weights
from .labels import propagate_labels
from .neumann import neumann_reconstruct

__all__ = [
    "assign",
    "fit_values",
    "interpolate",
    "neumann_reconstruct",
    "propagate_labels",
    "reconstruct",
    "upsample",
    "upsampling_weights",
    "weighted_sum",
]
