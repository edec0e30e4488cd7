"""The reconstruction map H and its adjoint, as operations that differentiate each other."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._kernels import chosen_kernels, kernels_for, use_kernels
from .._kernels.device.assemble import edge_rows
from .._kernels.device.segments import inverted, neighbour_sums, owners
from .._kernels.layout import SLOPE_SHARE, Anchors, Stopping, Topology
from .._kernels.registry import operation, set_gradient

# A `system` is the fields of a Topology, what `anchor` returns, and `index`.
# A negative `max_iter` is a budget of steps, whose end is no cause for a warning.


def _unpacked(system: list[Tensor]) -> tuple[Topology, Anchors, Tensor, Tensor]:
    return Topology(*system[:4]), Anchors(*system[4:6]), system[6], system[7]


def _warn_unless(converged: bool, stopping: Stopping) -> None:
    if stopping.tol and not converged:
        warnings.warn(
            f"reconstruct did not converge to tol={stopping.tol:g} "
            f"within max_iter={stopping.max_iter}; raise either",
            RuntimeWarning,
            stacklevel=2,
        )


def _fake_extend(values: Tensor, weight: Tensor, system: list[Tensor], *_: Any) -> Tensor:
    return values.new_empty(system[0].shape[0], values.shape[1])


@operation(_fake_extend)
def extend(
    values: Tensor, weight: Tensor, system: list[Tensor], order: int, tol: float, max_iter: int
) -> Tensor:
    """H times ``values`` [S, C]."""
    if values.numel() == 0:
        return _fake_extend(values, weight, system)
    (topology, anchors, sampled, degree), stopping = _unpacked(system), Stopping(tol, abs(max_iter))
    solve = kernels_for(values).extend
    x, converged = solve(topology, weight, degree, anchors, sampled, values, order, stopping)
    _warn_unless(converged or max_iter < 0, stopping)
    return x


def _fake_pull_back(
    gradient: Tensor, weight: Tensor, system: list[Tensor], *_: Any
) -> tuple[Tensor, Tensor]:
    pulled = gradient.new_empty(system[8].shape[0], gradient.shape[1])
    return pulled, gradient.new_empty(gradient.shape)


@operation(_fake_pull_back)
def pull_back(
    gradient: Tensor, weight: Tensor, system: list[Tensor], order: int, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """The adjoint of H times ``gradient`` [N, C], and the multipliers lambda."""
    if gradient.numel() == 0:
        return _fake_pull_back(gradient, weight, system)
    (topology, anchors, sampled, degree), stopping = _unpacked(system), Stopping(tol, abs(max_iter))
    solve, samples = kernels_for(gradient).pull_back, len(system[8])
    multiplier, slots, pull, done = solve(
        topology, weight, degree, anchors, gradient, order, stopping
    )
    _warn_unless(done or max_iter < 0, stopping)
    # Points that took their cloud's mean give to a row of that cloud, after the samples'.
    ptr, source = topology.ptr, anchors.source[slots]
    cloud = torch.searchsorted(ptr[1:].contiguous(), slots, right=True)
    totals = pull.new_zeros(samples + len(ptr), pull.shape[1])
    totals.index_add_(0, source.where(source >= 0, samples + cloud), pull)
    cloud_of = slots.new_zeros(samples + 1).scatter_(
        0, source.where(sampled[slots], samples), cloud
    )
    sizes = torch.zeros_like(ptr).index_add_(0, cloud, sampled[slots].long())
    shares = totals[samples:] / sizes.clamp(min=1)[:, None]
    return totals[:samples] + shares[cloud_of[:-1]], multiplier


@operation(lambda x, multiplier, weight, *_: weight.new_empty(weight.shape))
def _weight_gradient(
    x: Tensor, multiplier: Tensor, weight: Tensor, system: list[Tensor], order: int
) -> Tensor:
    """The gradient of -lambda^T M(w) x, half to each direction of an edge."""
    topology, _, _, degree = _unpacked(system)
    if x.numel() == 0 or len(weight) == 0:
        return torch.zeros_like(weight)
    products = kernels_for(x).edge_products
    total = products(topology, multiplier, x)
    if order == 2:
        row, col, slot = edge_rows(topology), topology.col.long(), inverted(topology.order)
        step, linked = (weight / degree[row]).nan_to_num(0.0), (degree > 0)[:, None]

        def slope(values: Tensor) -> Tensor:
            values = values[topology.order].double()
            mean = neighbour_sums(topology._replace(col=col), step, values)
            return (values * linked - mean).to(x.dtype)

        u, v = slope(x), slope(multiplier)
        both = (u * v).sum(1)
        total = SLOPE_SHARE * total - both[row] - both[col]
        total += products(topology, multiplier, u[slot]) + products(topology, v[slot], x)
    return total / -2


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    _, weight, system, *ctx.options = inputs
    kept = output if isinstance(output, Tensor) else output[1]
    ctx.kernels = chosen_kernels()
    ctx.save_for_backward(kept if weight.requires_grad else None, weight, *system)


def _gradients(
    ctx: Any, first: Tensor, x: Tensor, multiplier: Tensor, weight: Tensor, system: list[Tensor]
) -> tuple[Any, ...]:
    second = None
    if ctx.needs_input_grad[1]:
        second = _weight_gradient(x, multiplier, weight, system, ctx.options[0])
    return first, second, [None] * len(system), None, None, None


def _extend_backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    x, weight, *system = ctx.saved_tensors
    with use_kernels(ctx.kernels):
        pulled, multiplier = pull_back(gradient, weight, system, *ctx.options)
        return _gradients(ctx, pulled, x, multiplier, weight, system)


def _pull_back_backward(ctx: Any, values: Tensor, _: Tensor) -> tuple[Any, ...]:
    multiplier, weight, *system = ctx.saved_tensors
    with use_kernels(ctx.kernels):
        x = extend(values, weight, system, *ctx.options)
        return _gradients(ctx, x, x, multiplier, weight, system)


def _refuse(ctx: Any, gradient: Tensor) -> None:
    raise NotImplementedError(
        "reconstruct has no second derivative through the gradient of the edge weights; "
        "detach the graph, or use neumann_reconstruct"
    )


set_gradient(extend, _extend_backward, _save)
set_gradient(pull_back, _pull_back_backward, _save)
set_gradient(_weight_gradient, _refuse)


def cloud_of_points(topology: Topology) -> Tensor:
    """For each point, a number below N that it shares with the rest of its cloud."""
    first = topology.ptr[owners(topology.ptr, topology.order.shape[0])]
    return first[inverted(topology.order)]
