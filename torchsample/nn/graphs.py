"""Modules that make a graph or its filters."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.ops import widest_float
from ..graph import Graph, interpolators, low_pass
from ..graph.build import scaled_graph


class KNNGraph(nn.Module):
    """Join each point to its nearest neighbours: the module form of :func:`build_graph`.

    Args:
        k: The neighbours that each point chooses. The default is 8, or 5 with the paper's weights.
        weights: ``"adaptive"``, ``"paper"`` or ``"balanced"``.
        sigma: A scalar or shape ``(N,)``, in place of the widths that follow from the edges.
        backend: The neighbour search, as for :func:`build_graph`.
        learn_width: Multiply every width by the exponential of the parameter ``log_width``, which
            starts at 0.

    Example:
        >>> nn.KNNGraph(1)(torch.tensor([[0.0], [1.0], [2.0]]))
        Graph(num_nodes=3, num_edges=4)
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
        """Build the graph of some points. The arguments are those of :func:`build_graph`."""
        checks.check_positions(pos)
        scale = None if self.log_width is None else self.log_width.to(widest_float(pos)).exp()
        return scaled_graph(
            pos, batch, self.k, self.weights, self.sigma, self.backend, batch_size, sizes, scale
        )

    def extra_repr(self) -> str:
        return f"k={self.k}, weights={self.weights!r}, learn_width={self.log_width is not None}"


class LowPass(nn.Module):
    """Make a graph's low-pass filter: the module form of :func:`low_pass`.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0]]))
        >>> nn.LowPass()(graph).values().tolist()
        [0.5, 0.5, 0.5, 0.5]
    """

    def forward(self, graph: Graph) -> Tensor:
        """Return the filter Z as a sparse tensor.

        Args:
            graph: The graph whose nodes are the rows and the columns.
        """
        return low_pass(graph)


class Interpolators(nn.Module):
    """Sum the powers of a graph's low-pass filter: the module form of :func:`interpolators`.

    Args:
        p: The highest power.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0]]))
        >>> nn.Interpolators(2)(graph).values().tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    def __init__(self, p: int) -> None:
        super().__init__()
        self.p = p

    def forward(self, graph: Graph) -> Tensor:
        """Return the sum Q as a sparse tensor.

        Args:
            graph: The graph whose nodes are the rows and the columns.
        """
        return interpolators(graph, self.p)

    def extra_repr(self) -> str:
        return f"p={self.p}"
