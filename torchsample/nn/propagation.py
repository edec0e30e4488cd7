"""Modules that spread values or labels over a graph."""

from torch import Tensor, nn

from .._core import checks
from ..graph.graph import Graph
from ..reconstruction.labels import propagate_labels
from ..reconstruction.neumann import neumann_reconstruct


class NeumannReconstruction(nn.Module):
    """Module form of :func:`neumann_reconstruct`."""

    def __init__(self, steps: int, *, normalize: bool = False) -> None:
        super().__init__()
        checks.check_count(steps, "steps", 0)
        self.steps = int(steps)
        self.normalize = bool(normalize)

    def forward(self, values: Tensor, index: Tensor, graph: Graph) -> Tensor:
        """Run :func:`neumann_reconstruct` with the options of this module."""
        return neumann_reconstruct(values, index, graph, self.steps, normalize=self.normalize)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, normalize={self.normalize}"


class LabelPropagation(nn.Module):
    """Module form of :func:`propagate_labels`."""

    def __init__(self, num_classes: int | None = None, *, confidence: float | None = None) -> None:
        super().__init__()
        self.num_classes = checks.checked_optional_count(num_classes, "num_classes")
        self.confidence = confidence

    def forward(
        self, labels: Tensor, index: Tensor, graph: Graph, confidence: float | Tensor | None = None
    ) -> Tensor:
        """Run :func:`propagate_labels`. A ``confidence`` here replaces the module's own."""
        if confidence is None:
            confidence = self.confidence
        return propagate_labels(
            labels, index, graph, confidence=confidence, num_classes=self.num_classes
        )

    def extra_repr(self) -> str:
        return f"num_classes={self.num_classes}, confidence={self.confidence}"
