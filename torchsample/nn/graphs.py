"""Modules that make a graph or its filters."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.ops import widest_float
from ..graph import Graph, interpolators, low_pass
from ..graph.build import scaled_graph


class KNNGraph(nn.Module):
    """Module form of :func:`build_graph`.

    ``learn_width`` multiplies every width by the exponential of the parameter ``log_width``, which
    starts at 0.
    """

    def __init__(
        self,
        k: int | None = None,
        *,
        weights: str = "adaptive",
        sigma: float | Tensor | None = None,
        backend: str = "auto",
        learn_width: bool = False,
    ) -> None:
        super().__init__()
        self.k = k
        self.weights = weights
        self.sigma = sigma
        self.backend = backend
        self.log_width = nn.Parameter(torch.zeros(())) if learn_width else None

    def forward(
        self,
        pos: Tensor,
        batch: Tensor | None = None,
        *,
        batch_size: int | None = None,
        sizes: Sequence[int] | None = None,
    ) -> Graph:
        """Run :func:`build_graph` with the options of this module."""
        checks.check_positions(pos)
        scale = None if self.log_width is None else self.log_width.to(widest_float(pos)).exp()
        return scaled_graph(
            pos, batch, self.k, self.weights, self.sigma, self.backend, batch_size, sizes, scale
        )

    def extra_repr(self) -> str:
        return f"k={self.k}, weights={self.weights!r}, learn_width={self.log_width is not None}"


class LowPass(nn.Module):
    """Module form of :func:`low_pass`."""

    def forward(self, graph: Graph) -> Tensor:
        """Run :func:`low_pass`."""
        return low_pass(graph)


class Interpolators(nn.Module):
    """Module form of :func:`interpolators`."""

    def __init__(self, p: int) -> None:
        super().__init__()
        self.p = p

    def forward(self, graph: Graph) -> Tensor:
        """Run :func:`interpolators`."""
        return interpolators(graph, self.p)

    def extra_repr(self) -> str:
        return f"p={self.p}"
