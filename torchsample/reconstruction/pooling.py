"""Pool the features of all points into those of the samples."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.functional import inside_autograd_function, is_traced, is_transformed, needs_derivative
from .._core.ops import operation, register_autograd
from .._kernels import current_mode, fused_kernels_for, in_mode
from .._kernels.winners import count_winners, share_among_winners
from ..graph.deferred import Selection
from ..graph.graph import Graph
from .assign import assign, assign_nearest
from .boundary import checked_index
from .fit import fit_values
from .problem import as_columns, shaped_like

REDUCTIONS = ("select", "max", "mean", "fit")


def _reduce_max(x: Tensor, cell: Tensor, cells: int) -> Tensor:
    lowest = x.new_full((cells, x.shape[1]), -torch.inf)
    return lowest.scatter_reduce(0, cell[:, None].expand_as(x), x, "amax")


def _fake_max(x: Tensor, cell: Tensor, cells: int) -> tuple[Tensor, Tensor]:
    return x.new_empty(cells, x.shape[1]), x.new_empty(x.shape, dtype=torch.bool)


@operation("cell_max", synchronizes=False, fake=_fake_max)
def _cell_max(x: Tensor, cell: Tensor, cells: int) -> tuple[Tensor, Tensor]:
    """Return the maximum of each cell and channel, and a mask of the entries that reach it.

    The backward pass of ``scatter_reduce`` looks for these winners again, by equality. It finds
    none, and gives NaN, if the compiler has computed ``x`` a second time with other rounding.
    """
    if x.is_cpu:
        maximum = _reduce_max(x, cell, cells)
    else:  # No cell is empty.
        maximum = x.new_empty(cells, x.shape[1])
        maximum.scatter_reduce_(0, cell[:, None].expand_as(x), x, "amax", include_self=False)
    return maximum, fused_kernels_for(x).mark_winners(x, cell, maximum)


@operation(
    "share_among_winners",
    synchronizes=False,
    fake=lambda gradient, cell, winners: gradient.new_empty(winners.shape),
)
def _share_fused(gradient: Tensor, cell: Tensor, winners: Tensor) -> Tensor:
    return fused_kernels_for(gradient).share_among_winners(gradient, cell, winners)


def _save_winners(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(inputs[1], output[1])
    ctx.mode = current_mode()
    ctx.set_materialize_grads(False)  # It would fill a mask as the gradient of the winners.


def _share_among_winners(ctx: Any, gradient: Tensor | None, _: Any) -> tuple[Any, None, None]:
    if gradient is None:
        return None, None, None
    cell, winners = ctx.saved_tensors
    if gradient.is_cpu or torch.is_grad_enabled() or is_traced():  # Torch can differentiate this.
        return share_among_winners(gradient, cell, winners), None, None
    with in_mode(ctx.mode):
        return _share_fused(gradient, cell, winners), None, None


register_autograd(_cell_max, _share_among_winners, _save_winners)


class _TransformedMax(torch.autograd.Function):
    """:func:`_cell_max` for ``torch.func`` and forward mode."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, cell: Tensor, cells: int) -> tuple[Tensor, Tensor]:
        with inside_autograd_function():
            return _cell_max(x, cell, cells)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.cells = inputs[2]
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_forward(inputs[1], output[1])
        _save_winners(ctx, inputs, output)

    backward = staticmethod(_share_among_winners)  # type: ignore[assignment]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, None]:
        cell, winners = ctx.saved_tensors
        tangent = tangents[0].where(winners, 0.0)
        total = tangent.new_zeros(ctx.cells, tangent.shape[1]).index_add(0, cell, tangent)
        return total / count_winners(winners, cell, total), None


def _pool_max(x: Tensor, cell: Tensor, cells: int) -> Tensor:
    if is_transformed():
        return _TransformedMax.apply(x, cell, cells)[0]
    if needs_derivative(x) or torch.compiler.is_compiling():
        return _cell_max(x, cell, cells)[0]
    return _reduce_max(x, cell, cells)


def pool_mean(x: Tensor, cell: Tensor, cells: int) -> Tensor:
    """Average the rows of ``x`` in each of ``cells`` cells, none of which is empty."""
    sizes = cell.new_zeros(cells).index_add(0, cell, torch.ones_like(cell))
    totals = x.new_zeros(cells, x.shape[1]).index_add(0, cell, x)
    return totals / sizes[:, None]


def _select(x: Tensor, index: Tensor, points: int) -> Tensor:
    checks.check_tensor(x, "x")
    checks.check_rows(x, "x", points, index.device)
    return x.index_select(0, index)


def _reduce_cells(x: Tensor, cell: Tensor, cells: int, reduce: str) -> Tensor:
    checks.check_signal(x, "x", cell.shape[0], cell.device)
    columns = as_columns(x, torch.promote_types(x.dtype, torch.float32))
    pool_cells = _pool_max if reduce == "max" else pool_mean
    return shaped_like(pool_cells(columns, cell, cells), x)


def pool(x: Tensor, index: Tensor, graph: Graph, reduce: str, order: int | str) -> Tensor:
    """Return the features of the samples ``index``, by one of ``REDUCTIONS``."""
    index = checked_index(index, graph)
    if reduce == "select":
        return _select(x, index, graph.num_nodes)
    if reduce == "fit":
        return fit_values(x, index, graph, order=order)
    return _reduce_cells(x, assign(index, graph), index.shape[0], reduce)


def pool_without_graph(
    x: Tensor, index: Tensor, samples: Selection, pos: Tensor, batch: Tensor | None,
    batch_size: int | None, reduce: str,
) -> Tensor:  # fmt: skip
    """Run :func:`pool`, apart from ``"fit"``, for an ``index`` that one of our samplers picked."""
    if reduce == "select":
        return _select(x, index, pos.shape[0])
    cell = assign_nearest(index, samples, pos.detach(), batch, batch_size)
    return _reduce_cells(x, cell, index.shape[0], reduce)
