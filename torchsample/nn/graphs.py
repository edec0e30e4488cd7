"""Modules that make a graph or its filters."""

import torch
from torch import Tensor, nn

from ..graph import Graph, interpolators, low_pass
from ..graph.build import scaled_graph


class KNNGraph(nn.Module):
    """Module form of :func:`build_graph`.

    With ``learn_width``, the parameter ``log_width`` starts at 0, and every width is
    multiplied by its exponential.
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
        self.k, self.weights, self.sigma, self.backend = k, weights, sigma, backend
        self.log_width = nn.Parameter(torch.zeros(())) if learn_width else None

    def forward(
        self, pos: Tensor, batch: Tensor | None = None, *, batch_size: int | None = None
    ) -> Graph:
        scale = None if self.log_width is None else self.log_width.double().exp()
        options = self.k, self.weights, self.sigma, self.backend
        return scaled_graph(pos, batch, *options, batch_size, scale)

    def extra_repr(self) -> str:
        return f"k={self.k}, weights={self.weights!r}, learn_width={self.log_width is not None}"


class LowPass(nn.Module):
    """Module form of :func:`low_pass`."""

    def forward(self, graph: Graph) -> Tensor:
        return low_pass(graph)


class Interpolators(nn.Module):
    """Module form of :func:`interpolators`."""

    def __init__(self, p: int) -> None:
        super().__init__()
        self.p = p

    def forward(self, graph: Graph) -> Tensor:
        return interpolators(graph, self.p)

    def extra_repr(self) -> str:
        return f"p={self.p}"
