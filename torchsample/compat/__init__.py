"""The calls of PyG and of the CUDA extensions for point clouds, answered by this package."""

from importlib import import_module
from types import ModuleType

from . import torch_cluster
from ._extensions import NAMES as _NAMES
from ._extensions import enable
from .pyg import enable_pyg

__all__ = ["enable", "enable_pyg", "torch_cluster"]


def __getattr__(name: str) -> ModuleType:
    """Import a stand-in on first use."""
    if name in (*_NAMES, "chamfer3D"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
