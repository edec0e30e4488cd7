"""The solve on a fixed graph, stored as a few weights for each point."""

from .api import reconstruction_weights

__all__ = ["reconstruction_weights"]
