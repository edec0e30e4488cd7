"""Pickles of release 0.2.0 look for ``GraphOptions`` in this module."""

from .samples.select import GraphOptions

__all__ = ["GraphOptions"]
