"""Stands in for ``chamfer_3D``: the calls of ``chamfer``, into tensors that the caller has made."""

from torch import Tensor

from . import chamfer
from ._arguments import fill


def forward(
    xyz1: Tensor, xyz2: Tensor, dist1: Tensor, dist2: Tensor, idx1: Tensor, idx2: Tensor
) -> int:
    """Fill the last four tensors. Return 1, which is the extension's word for success."""
    outputs = {"dist1": dist1, "dist2": dist2, "idx1": idx1, "idx2": idx2}
    for (name, out), result in zip(outputs.items(), chamfer.forward(xyz1, xyz2), strict=True):
        fill(out, name, result)
    return 1


def backward(
    xyz1: Tensor, xyz2: Tensor, grad1: Tensor, grad2: Tensor, g1: Tensor, g2: Tensor,
    idx1: Tensor, idx2: Tensor,
) -> int:  # fmt: skip
    """Add the gradients of the clouds to ``grad1`` and ``grad2``, and return 1."""
    first, second = chamfer.backward(xyz1, xyz2, idx1, idx2, g1.detach(), g2.detach())
    fill(grad1, "grad1", first, add=True)
    fill(grad2, "grad2", second, add=True)
    return 1
