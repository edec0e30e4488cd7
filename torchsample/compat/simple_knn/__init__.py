"""Stands in for ``simple_knn``, from which Gaussian splatting takes its first scales."""

from . import _C

__all__ = ["_C"]
