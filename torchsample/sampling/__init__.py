"""The samplers."""

from .adaptive import adaptive_sample
from .coverage import coverage_sample
from .farthest import fps
from .rabs import rabs
from .rags import rags

__all__ = ["adaptive_sample", "coverage_sample", "fps", "rabs", "rags"]
