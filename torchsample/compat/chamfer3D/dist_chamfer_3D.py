"""The Chamfer distance as an autograd function, and as a module."""

from typing import Any

import torch
from torch import Tensor, nn

from .. import chamfer


class chamfer_3DFunction(torch.autograd.Function):
    """Joins ``chamfer.forward`` and ``chamfer.backward``."""

    @staticmethod
    def forward(ctx: Any, xyz1: Tensor, xyz2: Tensor) -> tuple[Tensor, ...]:
        dist1, dist2, idx1, idx2 = chamfer.forward(xyz1, xyz2)
        ctx.save_for_backward(xyz1, xyz2, idx1, idx2)
        return dist1, dist2, idx1, idx2

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, g1: Tensor, g2: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        xyz1, xyz2, idx1, idx2 = ctx.saved_tensors
        return chamfer.backward(xyz1, xyz2, idx1, idx2, g1, g2)


class chamfer_3DDist(nn.Module):
    """Gives the squared distances of two clouds to each other, and then their int32 indices."""

    def forward(self, input1: Tensor, input2: Tensor) -> tuple[Tensor, ...]:
        return chamfer_3DFunction.apply(input1, input2)
