"""The steps of attention among neighbours."""

from typing import Any

import torch
from torch import Tensor

from ..._core.segment import arange_like
from .._arguments import at_least_float32, check_shape, checked_index
from .._gathers import select_rows


def subtraction(a: Tensor, b: Tensor, idx: Tensor) -> Tensor:
    """Return ``a[i] - b[idx[i, k]]``, as (N, K, C)."""
    check_shape(a, "a", "N", "C")
    check_shape(b, "b", "M", a.shape[1])
    return a[:, None] - select_rows(b, checked_index(idx, "idx", a.shape[0], "K"))


def aggregation(input: Tensor, position: Tensor, weight: Tensor, idx: Tensor) -> Tensor:
    """Sum ``input[idx] + position`` (N, K, C) over K. ``weight`` (N, K, C') repeats along C."""
    index = checked_index(idx, "idx", "N", "K")
    check_shape(input, "input", "M", "C")
    check_shape(position, "position", *index.shape, input.shape[1])
    check_shape(weight, "weight", *index.shape, "C'")
    channels = input.shape[1]
    if channels % weight.shape[2]:
        weight = weight.index_select(2, arange_like(channels, index) % weight.shape[2])
    values = (select_rows(input, index) + position).unflatten(2, (-1, weight.shape[2]))
    return (values * weight[:, :, None]).sum(1).flatten(1)


class _Relation(torch.autograd.Function):
    """The product of ``a[target]`` and ``b[refer]`` (E, G, C) along C. It keeps neither."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, target: Tensor, refer: Tensor) -> Tensor:
        ctx.save_for_backward(a, b, target, refer)
        return (select_rows(a, target) * select_rows(b, refer)).sum(2)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        a, b, target, refer = ctx.saved_tensors
        a_gradient = _Fusion.apply(gradient, b, target, refer, a.shape[0])
        b_gradient = _Fusion.apply(gradient, a, refer, target, b.shape[0])
        return a_gradient, b_gradient, None, None


class _Fusion(torch.autograd.Function):
    """Adds ``weight * value[refer]`` at ``target`` among ``rows``. It keeps only its inputs."""

    @staticmethod
    def forward(
        ctx: Any, weight: Tensor, value: Tensor, target: Tensor, refer: Tensor, rows: int
    ) -> Tensor:
        ctx.save_for_backward(weight, value, target, refer)
        terms = weight[..., None] * select_rows(value, refer)
        return terms.new_zeros(rows, *value.shape[1:]).index_add_(0, target, terms)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        weight, value, target, refer = ctx.saved_tensors
        weight_gradient = _Relation.apply(gradient, value, target, refer)
        value_gradient = _Fusion.apply(weight, gradient, refer, target, value.shape[0])
        return weight_gradient, value_gradient, None, None, None


def _checked_edges(index_target: Tensor, index_refer: Tensor) -> tuple[Tensor, Tensor]:
    target = checked_index(index_target, "index_target", "E")
    return target, checked_index(index_refer, "index_refer", target.shape[0])


def attention_relation_step(
    query: Tensor, key: Tensor, weight: Tensor, index_target: Tensor, index_refer: Tensor
) -> Tensor:
    """Sum ``query[target] * key[refer] * weight`` over C, as (E, G). ``weight`` is constant."""
    check_shape(query, "query", "N", "G", "C")
    check_shape(key, "key", "N", *query.shape[1:])
    check_shape(weight, "weight", query.shape[2])
    target, refer = _checked_edges(index_target, index_refer)
    return _Relation.apply(at_least_float32(query) * weight.detach(), key, target, refer)


def attention_fusion_step(
    weight: Tensor, value: Tensor, index_target: Tensor, index_refer: Tensor
) -> Tensor:
    """Add ``weight`` (E, G) times ``value[refer]`` at each target, as (N, G, C)."""
    target, refer = _checked_edges(index_target, index_refer)
    check_shape(value, "value", "N", "G", "C")
    check_shape(weight, "weight", target.shape[0], value.shape[1])
    return _Fusion.apply(at_least_float32(weight), value, target, refer, value.shape[0])
