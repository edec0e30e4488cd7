"""The calls of torch-cluster and of PyG, answered by this package."""

from . import torch_cluster
from .pyg import enable_pyg

__all__ = ["enable_pyg", "torch_cluster"]
