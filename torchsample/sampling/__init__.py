"""The samplers."""

from .rabs import rabs
from .rags import rags

__all__ = ["rabs", "rags"]
