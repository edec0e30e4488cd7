"""Propagate the labels of a few points to all."""

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import CSR
from .._core.ops import operation, unknown_size
from .._core.segment import arange_like
from .._core.torch_private import in_one_piece
from ..graph.graph import Graph, csr_of
from .boundary import checked_index, checked_sample_map
from .glr import reconstruct
from .problem import working_dtype

_MAX_INFERRED_CLASSES = 4096


def _fake_one_hot(
    labels: Tensor, index: Tensor, topology: list[Tensor], classes: int | None
) -> Tensor:
    columns = unknown_size() if classes is None else classes
    return labels.new_empty(labels.shape[0], columns, dtype=torch.bool)


@operation("one_hot_labels", fake=_fake_one_hot)
def _one_hot_labels(
    labels: Tensor, index: Tensor, topology: list[Tensor], classes: int | None
) -> Tensor:
    """Check the labels and their points, and return a mask [S, K] of each one's class."""
    unlabelled = "index must name a point with a label in each cloud"
    checked_sample_map(index, CSR(*topology), empty=unlabelled)
    low, high = map(int, checks.extremes(labels)) if len(labels) else (0, -1)
    if low < 0:
        raise ValueError(
            f"labels must be non-negative, got {low}; leave unlabelled points out of index"
        )
    if classes is None and high >= _MAX_INFERRED_CLASSES:
        raise ValueError(f"labels go up to {high}; renumber them from 0, or give num_classes")
    if classes is not None and high >= classes:
        raise ValueError(f"labels must be below num_classes={classes}, got {high}")
    return labels[:, None] == arange_like(high + 1 if classes is None else classes, labels)


@in_one_piece
def propagate_labels(
    labels: Tensor,
    index: Tensor,
    graph: Graph,
    *,
    confidence: float | Tensor | None = None,
    num_classes: int | None = None,
) -> Tensor:
    """Compute the probability of each class at every point, from the labels of some.

    This is :func:`reconstruct` at order 1 on the one-hot labels: the chance that a random walk
    from a point ends at a label of that class (Zhu, Ghahramani and Lafferty, 2003).

    Args:
        labels: Integers from 0, shape ``(S,)``.
        index: The labelled points, at least one of each cloud, shape ``(S,)``.
        graph: A graph on ``N`` points. Colour among its coordinates makes labels follow colour.
        confidence: As for :func:`reconstruct`. A low one, such as 0.1, outvotes wrong labels.
        num_classes: ``K``; one more than the largest label unless given.

    Returns:
        Shape ``(N, K)``, with rows that sum to 1, in the dtype of the graph's weights.
        Differentiable in those weights and in ``confidence``.

    Raises:
        TypeError: If ``labels`` does not hold integers.
        ValueError: If a label is out of range, or a cloud has none.

    Example:
        >>> graph = build_graph(torch.tensor([[0.0], [1.0], [5.0], [6.0]]))
        >>> propagate_labels(torch.tensor([1, 0]), torch.tensor([0, 3]), graph).argmax(1)
        tensor([1, 1, 0, 0])
    """
    index = checked_index(index, graph)
    checks.check_integers(labels, "labels")
    if labels.ndim != 1:
        raise ValueError(f"labels must have shape (S,), got {tuple(labels.shape)}")
    checks.check_rows(labels, "labels", index.shape[0], graph.device)
    classes = checks.checked_optional_count(num_classes, "num_classes")
    csr, weight = csr_of(graph)
    one_hot = _one_hot_labels(labels.long(), index, list(csr), classes)
    values = one_hot.to(working_dtype(weight.dtype, weight))
    scores = reconstruct(values, index, graph, confidence=confidence)
    return (scores / scores.sum(1, keepdim=True)).to(weight.dtype)
