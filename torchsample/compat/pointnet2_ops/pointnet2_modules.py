"""The layers of PointNet++. Checkpoints and pickles fix the names of their attributes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from . import pointnet2_utils


def build_shared_mlp(mlp_spec: Sequence[int], bn: bool = True) -> nn.Sequential:
    """Chain a 1 x 1 convolution, a batch norm if ``bn``, and a ReLU for each pair of widths."""
    mlp = nn.Sequential()
    for inputs, outputs in pairwise(mlp_spec):
        mlp.append(nn.Conv2d(inputs, outputs, 1, bias=not bn))
        if bn:
            mlp.append(nn.BatchNorm2d(outputs))
        mlp.append(nn.ReLU(inplace=True))
    return mlp


class _PointnetSAModuleBase(nn.Module):
    """Set abstraction. A subclass sets ``npoint``, and a grouper and an MLP for each scale."""

    def __init__(self) -> None:
        super().__init__()
        self.npoint: int | None = None
        self.groupers = nn.ModuleList()
        self.mlps = nn.ModuleList()

    def forward(self, xyz: Tensor, features: Tensor | None) -> tuple[Tensor | None, Tensor]:
        """Return the centres (B, npoint, 3), or None for one group, and their features."""
        new_xyz = None
        if self.npoint is not None:
            index = pointnet2_utils.furthest_point_sample(xyz, self.npoint)
            new_xyz = pointnet2_utils.gather_operation(xyz.mT, index).mT.contiguous()
        scales = [
            mlp(grouper(xyz, new_xyz, features)).max(3).values
            for grouper, mlp in zip(self.groupers, self.mlps, strict=True)
        ]
        return new_xyz, torch.cat(scales, 1)


class PointnetSAModuleMSG(_PointnetSAModuleBase):
    """Set abstraction at several scales.

    With ``use_xyz`` it adds 3 to each first width in the caller's ``mlps``, as the extension does.
    The shapes in a checkpoint depend on that wherever a model uses one list twice.
    """

    def __init__(
        self,
        npoint: int | None,
        radii: Sequence[Any],
        nsamples: Sequence[Any],
        mlps: Sequence[list[int]],
        bn: bool = True,
        use_xyz: bool = True,
    ) -> None:
        super().__init__()
        if not len(radii) == len(nsamples) == len(mlps):
            raise ValueError(
                "radii, nsamples and mlps must have one entry for each scale, "
                f"got {len(radii)}, {len(nsamples)} and {len(mlps)}"
            )
        self.npoint = npoint
        for radius, nsample, widths in zip(radii, nsamples, mlps, strict=True):
            if npoint is None:
                self.groupers.append(pointnet2_utils.GroupAll(use_xyz))
            else:
                self.groupers.append(pointnet2_utils.QueryAndGroup(radius, nsample, use_xyz))
            if use_xyz:
                widths[0] += 3
            self.mlps.append(build_shared_mlp(widths, bn))


class PointnetSAModule(PointnetSAModuleMSG):
    """Set abstraction at one scale."""

    def __init__(
        self,
        mlp: list[int],
        npoint: int | None = None,
        radius: float | None = None,
        nsample: int | None = None,
        bn: bool = True,
        use_xyz: bool = True,
    ) -> None:
        super().__init__(npoint, [radius], [nsample], [mlp], bn, use_xyz)


class PointnetFPModule(nn.Module):
    """Feature propagation: interpolates from three known points by 1 / distance, then an MLP."""

    def __init__(self, mlp: Sequence[int], bn: bool = True) -> None:
        super().__init__()
        self.mlp = build_shared_mlp(mlp, bn)

    def forward(
        self,
        unknown: Tensor,
        known: Tensor | None,
        unknow_feats: Tensor | None,
        known_feats: Tensor,
    ) -> Tensor:
        """Return features (B, C, n). Without ``known``, all points get the one known feature."""
        if known is None:
            features = known_feats.expand(-1, -1, unknown.shape[1])
        else:
            distance, index = pointnet2_utils.three_nn(unknown, known)
            weight = 1 / (distance + 1e-8)
            weight = weight / weight.sum(2, keepdim=True)
            features = pointnet2_utils.three_interpolate(known_feats, index, weight)
        if unknow_feats is not None:
            features = torch.cat([features, unknow_feats], 1)
        return self.mlp(features[..., None]).squeeze(3)
