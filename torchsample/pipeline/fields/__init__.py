"""The fields of a cloud: their kinds, their missing values, and how each is interpolated."""

from .schema import Field

__all__ = ["Field"]  # Pickles of release 0.2.0 look for it here.
