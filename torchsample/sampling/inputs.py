"""What the graph samplers do with their common arguments."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.layout import CSR
from .._core.segment import arange_like, edge_rows, keep_edges
from .._core.sync import is_capturing
from .._kernels import may_synchronize
from ..graph.build import build_graph
from ..graph.clouds import decline_offer, with_clouds
from ..graph.graph import Graph, batch_of, check_graph, csr_of, pos_of
from .budgets import Budgets, Count, Ratio, budgets_for, checked_budget

Seed = int | Tensor  # A tensor lies on the GPU of the points.

_MOST_COINCIDENT = 64


class SamplerInputs(NamedTuple):
    csr: CSR
    weight: Tensor
    budgets: Budgets
    batch: Tensor | None

    @staticmethod
    def pack(graph: Graph, budget: Tensor, batch: Tensor | None) -> list[Tensor]:
        """Flatten the inputs into a list, whose order exported programs store."""
        csr, weight = csr_of(graph)
        batches = [ids for ids in (batch_of(graph), batch) if ids is not None]
        return [*csr, weight, budget, *batches]

    @staticmethod
    def unpack(
        pos: Tensor, tensors: list[Tensor], sizes: list[int] | None = None
    ) -> "SamplerInputs":
        """Check the values, and work out each cloud's count."""
        perm, ptr, rowptr, col, weight, budget, *batches = tensors
        checks.check_cloud_values(pos, None)
        if len(batches) == 2 and not batches[0].is_set_to(batches[1]):
            own, given = map(checks.host_view, batches)
            checks.require((own == given).all(), "batch must be the graph's")
        batch = batches[0] if batches else None
        budgets = budgets_for(budget, perm, ptr, batch, sizes)
        return SamplerInputs(CSR(perm, ptr, rowptr, col), weight, budgets, batch)


def checked_inputs(
    pos: Tensor,
    batch: Tensor | None,
    ratio: Ratio,
    num_samples: Count,
    graph: Graph | None,
    weights: str,
    batch_size: int | None,
) -> list[Tensor]:
    """Check a graph sampler's arguments, build the graph if there is none, and pack them."""
    checks.check_positions(pos)
    graph, batch = decline_offer(graph, batch)
    batch = checks.checked_batch(batch, pos.shape[0], pos.device)
    budget = checked_budget(ratio, num_samples)
    pos = pos.detach()
    if graph is None:
        graph = build_graph(pos, batch, weights=weights, batch_size=batch_size)
        batch = None
    check_graph(graph)
    graph = graph.detach()
    checks.check_rows(pos, "pos", graph.num_nodes, graph.device)
    if batch_of(graph) is None and batch is not None:
        graph = with_clouds(graph, batch, pos)
    elif pos_of(graph) is None:
        graph = Graph(graph.edge_index, graph.edge_weight, graph.num_nodes, pos, batch_of(graph))
    return SamplerInputs.pack(graph, budget, batch)


def find_longest_row(csr: CSR) -> int:
    """Return the most edges in a row, or 0 where the call may not wait to read that."""
    if not may_synchronize(csr.rowptr):
        return 0
    rowptr = checks.host_view(csr.rowptr)
    return int((rowptr[1:] - rowptr[:-1]).max())


def cap_duplicate_edges(
    csr: CSR, weight: Tensor, pos: Tensor, longest_row: int | None = None
) -> tuple[CSR, Tensor]:
    """Shorten the rows of the few points that thousands of duplicates all have as neighbours.

    The duplicates keep their own edges. The edges that go have a share of the degree that shrinks
    with their number. If they stayed, one sample would reach all the duplicates in two hops.
    """
    if longest_row is None:
        longest_row = find_longest_row(csr)
    if longest_row <= _MOST_COINCIDENT:
        return csr, weight
    row = edge_rows(csr)
    points = pos[csr.perm]
    place_in_row = arange_like(len(row), row) - csr.rowptr[row]
    surplus = (place_in_row >= _MOST_COINCIDENT).nonzero()[:, 0]
    has_length = (points[row[surplus]] != points[csr.col[surplus].long()]).any(1)
    kept = torch.ones_like(row, dtype=torch.bool).scatter_(0, surplus, has_length)
    return keep_edges(csr, weight, kept)


def checked_without_graph(
    pos: Tensor, batch: Tensor | None, ratio: Ratio, num_samples: Count, graph: Graph | None
) -> tuple[Tensor, Tensor | None, Tensor]:
    """Check the arguments of a sampler without edges. Return ``pos``, ``batch`` and the budget."""
    checks.check_positions(pos)
    if graph is not None:
        check_graph(graph)
        checks.check_rows(pos, "pos", graph.num_nodes, graph.device)
        batch = batch_of(graph) if batch is None else batch
    batch = checks.checked_batch(batch, pos.shape[0], pos.device)
    return pos.detach(), batch, checked_budget(ratio, num_samples)


def draw_seed(generator: torch.Generator | None) -> Tensor | None:
    """Draw one number below 2**31 from ``generator``, if there is one."""
    if generator is None:
        return None
    if generator is torch.default_generator:  # The compiler follows only this form.
        return torch.randint(2**31, (), device="cpu")
    if not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, got {type(generator).__name__}")
    return torch.randint(2**31, (), generator=generator, device=generator.device)


def seed_for_kernels(seed: Tensor | None, pos: Tensor) -> Seed:
    """Turn the result of :func:`draw_seed` into a number, unless it lies on the GPU of ``pos``.

    There it stays a tensor, so that nothing waits and each replay of a CUDA graph reads a new one.
    """
    if seed is None:
        return 0
    if seed.device == pos.device and not seed.is_cpu:
        return seed
    if is_capturing():
        raise RuntimeError(
            "generator must be on the device of pos while a CUDA graph is captured, or each replay "
            "would pick the same samples; use torch.cuda.default_generators[pos.device.index]"
        )
    return int(seed)
