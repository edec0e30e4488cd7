"""Modules that spread values or labels over a graph."""

from torch import Tensor, nn

from .._core import checks
from ..graph.graph import Graph
from ..reconstruction.labels import propagate_labels
from ..reconstruction.neumann import neumann_reconstruct


class NeumannReconstruction(nn.Module):
    """Spread samples by a truncated series: the module form of :func:`neumann_reconstruct`.

    Args:
        steps: The highest power of the series.
        normalize: Divide by the same series applied to ones.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0]]))
        >>> nn.NeumannReconstruction(2)(torch.tensor([4.0]), torch.tensor([0]), graph)
        tensor([4., 3.])
    """

    def __init__(self, steps: int, *, normalize: bool = False) -> None:
        super().__init__()
        checks.check_count(steps, "steps", 0)
        self.steps = int(steps)
        self.normalize = bool(normalize)

    def forward(self, values: Tensor, index: Tensor, graph: Graph) -> Tensor:
        """Return the values on all nodes, shape ``(N,)`` or ``(N, C)``.

        Args:
            values: The samples, shape ``(S,)`` or ``(S, C)``.
            index: The distinct nodes of the samples, shape ``(S,)``.
            graph: A graph on ``N`` nodes.
        """
        return neumann_reconstruct(values, index, graph, self.steps, normalize=self.normalize)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, normalize={self.normalize}"


class LabelPropagation(nn.Module):
    """Spread a few labels over a graph: the module form of :func:`propagate_labels`.

    Args:
        num_classes: The number of classes. The default is one more than the largest label.
        confidence: How firmly a labelled node holds its label. By default it is fixed.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0]]))
        >>> nn.LabelPropagation(3)(torch.tensor([1]), torch.tensor([0]), graph)[1]
        tensor([0., 1., 0.])
    """

    def __init__(self, num_classes: int | None = None, *, confidence: float | None = None) -> None:
        super().__init__()
        self.num_classes = checks.checked_optional_count(num_classes, "num_classes")
        self.confidence = confidence

    def forward(
        self, labels: Tensor, index: Tensor, graph: Graph, confidence: float | Tensor | None = None
    ) -> Tensor:
        """Return the probability of each class at each node, shape ``(N, K)``.

        Args:
            labels: The classes of the labelled nodes, shape ``(S,)``.
            index: Those nodes, distinct, shape ``(S,)``.
            graph: A graph on ``N`` nodes.
            confidence: A number, or one for each label, in place of the module's own.
        """
        if confidence is None:
            confidence = self.confidence
        return propagate_labels(
            labels, index, graph, confidence=confidence, num_classes=self.num_classes
        )

    def extra_repr(self) -> str:
        return f"num_classes={self.num_classes}, confidence={self.confidence}"
