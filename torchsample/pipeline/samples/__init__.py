"""From a cloud to its samples, to their file, and back to the cloud."""

from .record import Samples

__all__ = ["Samples"]  # Pickles of release 0.2.0 look for it here.
