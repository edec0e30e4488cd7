"""Modules that return the indices of samples."""

from typing import Any

import torch
from torch import Tensor, nn

from .._core.constants import DEFAULT_RATIO
from ..graph import Graph
from ..sampling import coverage_sample, rabs, rags
from ..sampling.budgets import Count, Ratio, checked_budget


class _Sampler(nn.Module):
    def __init__(self, ratio: Ratio, num_samples: Count) -> None:
        super().__init__()
        checked_budget(ratio, num_samples)
        self.ratio = DEFAULT_RATIO if ratio is None and num_samples is None else ratio
        self.num_samples = num_samples

    def _sample(self, *args: Any, **options: Any) -> Tensor:
        raise NotImplementedError

    def forward(
        self,
        pos: Tensor,
        batch: Tensor | None = None,
        graph: Graph | None = None,
        *,
        batch_size: int | None = None,
    ) -> Tensor:
        return self._sample(
            pos, batch, self.ratio, num_samples=self.num_samples, graph=graph, batch_size=batch_size
        )

    def extra_repr(self) -> str:
        return f"num_samples={self.num_samples}" if self.ratio is None else f"ratio={self.ratio}"


class RAGS(_Sampler):
    """Module form of :func:`rags`."""

    def __init__(
        self, ratio: Ratio = None, *, num_samples: Count = None, p: int | None = None
    ) -> None:
        super().__init__(ratio, num_samples)
        self.p = p

    def _sample(self, *args: Any, **options: Any) -> Tensor:
        return rags(*args, p=self.p, **options)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, p={self.p}"


class RABS(_Sampler):
    """Module form of :func:`rabs`."""

    def __init__(
        self,
        ratio: Ratio = None,
        *,
        num_samples: Count = None,
        p: int | None = None,
        block_size: float | None = None,
        self_loops: bool = True,
    ) -> None:
        super().__init__(ratio, num_samples)
        self.p, self.block_size, self.self_loops = p, block_size, self_loops

    def _sample(self, *args: Any, **options: Any) -> Tensor:
        return rabs(
            *args, p=self.p, block_size=self.block_size, self_loops=self.self_loops, **options
        )

    def extra_repr(self) -> str:
        blocks = f"block_size={self.block_size}, self_loops={self.self_loops}"
        return f"{super().extra_repr()}, p={self.p}, {blocks}"


class CoverageSample(_Sampler):
    """Module form of :func:`coverage_sample`. ``generator`` acts in training mode only."""

    def __init__(
        self,
        ratio: Ratio = None,
        *,
        num_samples: Count = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(ratio, num_samples)
        # A copy of the module must go on following the global generator, not a copy of it.
        self._follows_default = generator is torch.default_generator
        self._generator = None if self._follows_default else generator

    def _sample(self, *args: Any, **options: Any) -> Tensor:
        generator = torch.default_generator if self._follows_default else self._generator
        return coverage_sample(*args, generator=generator if self.training else None, **options)
