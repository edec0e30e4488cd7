"""Modules that return the indices of samples."""

from typing import Any

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.constants import DEFAULT_RATIO
from .._core.torch_private import in_one_piece
from ..graph import Graph
from ..graph.filters import RULES
from ..sampling import coverage_sample, fps, rabs, rags
from ..sampling.budgets import Count, Ratio, checked_budget
from ..sampling.farthest import checked_start
from .workers import reseed_in_worker, watch_generator


class _Sampler(nn.Module):
    def __init__(self, ratio: Ratio, num_samples: Count) -> None:
        super().__init__()
        checked_budget(ratio, num_samples)
        self.ratio = DEFAULT_RATIO if ratio is None and num_samples is None else ratio
        self.num_samples = num_samples

    def _sample(self, *args: Any, **options: Any) -> Tensor:
        raise NotImplementedError

    @in_one_piece
    def forward(
        self,
        pos: Tensor,
        batch: Tensor | None = None,
        graph: Graph | None = None,
        *,
        batch_size: int | None = None,
        **options: Any,
    ) -> Tensor:
        """Return the indices of the samples.

        Args:
            pos: The points, shape ``(N, D)``.
            batch: The cloud of each point, shape ``(N,)``.
            graph: A graph of the points, for the sampler to follow.
            batch_size: A bound on the cloud ids, which saves a synchronisation on a GPU.
            **options: Other keywords of the function, such as ``sizes`` and ``importance``.
        """
        options = {"num_samples": self.num_samples, "graph": graph, **options}
        return self._sample(pos, batch, self.ratio, batch_size=batch_size, **options)

    def extra_repr(self) -> str:
        return f"num_samples={self.num_samples}" if self.ratio is None else f"ratio={self.ratio}"


def _rule_repr(rule: str) -> str:
    return "" if rule == "uniform" else f", rule={rule!r}"


class RAGS(_Sampler):
    """Module form of :func:`rags`."""

    rule = "uniform"  # For a pickle of the first release.

    def __init__(
        self,
        ratio: Ratio = None,
        *,
        num_samples: Count = None,
        p: int | None = None,
        rule: str = "uniform",
    ) -> None:
        super().__init__(ratio, num_samples)
        checks.check_choice(rule, "rule", RULES)
        self.p, self.rule = p, rule

    def _sample(self, *args: Any, **options: Any) -> Tensor:
        return rags(*args, p=self.p, rule=self.rule, **options)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, p={self.p}" + _rule_repr(self.rule)


class RABS(_Sampler):
    """Module form of :func:`rabs`."""

    rule = "uniform"  # For a pickle of the first release.

    def __init__(
        self,
        ratio: Ratio = None,
        *,
        num_samples: Count = None,
        p: int | None = None,
        block_size: float | None = None,
        self_loops: bool = True,
        rule: str = "uniform",
    ) -> None:
        super().__init__(ratio, num_samples)
        checks.check_choice(rule, "rule", RULES)
        self.rule = rule
        self.p, self.block_size, self.self_loops = p, block_size, self_loops

    def _sample(self, *args: Any, **options: Any) -> Tensor:
        return rabs(
            *args,
            p=self.p,
            rule=self.rule,
            block_size=self.block_size,
            self_loops=self.self_loops,
            **options,
        )

    def extra_repr(self) -> str:
        blocks = f"block_size={self.block_size}, self_loops={self.self_loops}"
        return f"{super().extra_repr()}, p={self.p}, {blocks}" + _rule_repr(self.rule)


class _Varying(_Sampler):
    """A sampler whose ``generator`` acts in training mode only."""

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
        watch_generator(self, self._generator, is_copy=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        watch_generator(self, self._generator, is_copy=True)

    def _active_generator(self) -> torch.Generator | None:
        if not self.training:
            return None
        if self._generator is not None:
            reseed_in_worker(self, self._generator)
        return torch.default_generator if self._follows_default else self._generator


class CoverageSample(_Varying):
    """Module form of :func:`coverage_sample`; ``forward`` also takes ``importance``.

    ``generator`` varies the set from call to call, in training mode only.
    """

    def _sample(self, *args: Any, **options: Any) -> Tensor:
        return coverage_sample(*args, generator=self._active_generator(), **options)


class FPS(_Varying):
    """Module form of :func:`fps`. ``generator`` acts in training mode only."""

    def __init__(
        self,
        ratio: Ratio = None,
        *,
        num_samples: Count = None,
        spacing: float | None = None,
        start: int | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        unbounded = spacing is not None and ratio is None and num_samples is None
        super().__init__(1.0 if unbounded else ratio, num_samples=num_samples, generator=generator)
        checked_start(start, generator)
        self.spacing = checks.checked_optional_number(spacing, "spacing")
        self.start = start

    def _sample(self, *args: Any, **options: Any) -> Tensor:
        return fps(
            *args,
            spacing=self.spacing,
            start=self.start,
            generator=self._active_generator(),
            **options,
        )

    def extra_repr(self) -> str:
        return super().extra_repr() + ("" if self.spacing is None else f", spacing={self.spacing}")
