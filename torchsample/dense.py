"""The samplers and reconstruction for batches of shape ``(B, N, D)``.

Every cloud gets the same count ``S``, and indices ``(B, S)`` are local to their cloud.
Other keyword arguments go to the function of the same name.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import graph as _graph
from . import reconstruction, sampling
from ._core import checks
from ._core.constants import DEFAULT_RATIO
from ._core.formulas import sample_count
from .graph import Graph

__all__ = ["adaptive_sample", "build_graph", "coverage_sample", "rabs", "rags", "reconstruct"]


def _flat(pos: Tensor) -> tuple[Tensor, Tensor]:
    checks.check_tensor(pos, "pos")
    if pos.ndim != 3:
        raise ValueError(f"pos must have shape (B, N, D), got {tuple(pos.shape)}")
    clouds = torch.arange(pos.shape[0], device=pos.device)
    return pos.flatten(0, 1), clouds[:, None].expand(pos.shape[:2]).flatten()


def _flat_signal(x: Tensor, name: str, shape: torch.Size) -> Tensor:
    checks.check_tensor(x, name)
    if x.ndim not in (2, 3) or x.shape[:2] != shape:
        raise ValueError(
            f"{name} must have shape {tuple(shape)}, or that and channels, got {tuple(x.shape)}"
        )
    return x.flatten(0, 1)


def _sample(
    sampler: Callable[..., Tensor],
    pos: Tensor,
    ratio: float | None,
    num_samples: int | None,
    options: dict[str, Any],
) -> Tensor:
    points, batch = _flat(pos)
    clouds, size = pos.shape[:2]
    if num_samples is None:
        ratio = DEFAULT_RATIO if ratio is None else ratio
        checks.check_ratio(ratio)
        count = sample_count(ratio, size)
    else:
        checks.check_count(num_samples, "num_samples")
        count = num_samples
    count, options = min(count, size), {"batch_size": max(clouds, 1), **options}
    index = sampler(points, batch, ratio, num_samples=num_samples, **options)
    torch._check(index.shape[0] == clouds * count)
    return index.view(clouds, count) - torch.arange(clouds, device=pos.device)[:, None] * size


def build_graph(pos: Tensor, **options: Any) -> Graph:
    """The graph of all ``B * N`` points, cloud after cloud."""
    points, batch = _flat(pos)
    return _graph.build_graph(points, batch, **{"batch_size": max(pos.shape[0], 1), **options})


def coverage_sample(
    pos: Tensor, ratio: float | None = None, *, num_samples: int | None = None, **options: Any
) -> Tensor:
    """Indices ``(B, S)`` from :func:`torchsample.coverage_sample`."""
    return _sample(sampling.coverage_sample, pos, ratio, num_samples, options)


def rags(
    pos: Tensor, ratio: float | None = None, *, num_samples: int | None = None, **options: Any
) -> Tensor:
    """Indices ``(B, S)`` from :func:`torchsample.rags`."""
    return _sample(sampling.rags, pos, ratio, num_samples, options)


def rabs(
    pos: Tensor, ratio: float | None = None, *, num_samples: int | None = None, **options: Any
) -> Tensor:
    """Indices ``(B, S)`` from :func:`torchsample.rabs`."""
    return _sample(sampling.rabs, pos, ratio, num_samples, options)


def adaptive_sample(
    x: Tensor,
    pos: Tensor,
    ratio: float | None = None,
    *,
    num_samples: int | None = None,
    **options: Any,
) -> Tensor:
    """Indices ``(B, S)`` from :func:`torchsample.adaptive_sample`, for ``x`` ``(B, N, C)``."""

    def sampler(*args: Any, **keywords: Any) -> Tensor:
        return sampling.adaptive_sample(_flat_signal(x, "x", pos.shape[:2]), *args, **keywords)

    return _sample(sampler, pos, ratio, num_samples, options)


def reconstruct(values: Tensor, index: Tensor, graph: Graph | Tensor, **options: Any) -> Tensor:
    """``(B, N, C)`` from ``values`` ``(B, S, C)``; without ``C`` in one, none in the other.

    ``graph`` comes from :func:`dense.build_graph`, or is the positions ``(B, N, D)``.
    """
    checks.check_integers(index, "index")
    if index.ndim != 2:
        raise ValueError(f"index must have shape (B, S), got {tuple(index.shape)}")
    clouds = index.shape[0]
    if isinstance(graph, Tensor):
        checks.check_rows(graph, "graph", clouds, index.device)
        graph = build_graph(graph)
    _graph.graph.check_graph(graph)
    size = graph.num_nodes // max(clouds, 1)
    if size * clouds != graph.num_nodes:
        raise ValueError(f"graph must have {clouds} clouds of one size, got {graph}")
    # An index outside its cloud would name a point of another one.
    shifted = index + torch.arange(clouds, device=index.device)[:, None] * size
    flat = shifted.where((index >= 0) & (index < size), -1).flatten()
    x = reconstruction.reconstruct(
        _flat_signal(values, "values", index.shape), flat, graph, **options
    )
    return x.view(clouds, size, *values.shape[2:])
