"""From the samples back to every point."""

from .assign import assign
from .coarsen import coarsen
from .fit import fit_values
from .gather import weighted_sum
from .glr import reconstruct
from .interpolate import interpolate
from .kriging import upsample, upsampling_weights
from .labels import propagate_labels
from .neumann import neumann_reconstruct
from .tables import reconstruction_weights

__all__ = [
    "assign",
    "coarsen",
    "fit_values",
    "interpolate",
    "neumann_reconstruct",
    "propagate_labels",
    "reconstruct",
    "reconstruction_weights",
    "upsample",
    "upsampling_weights",
    "weighted_sum",
]
