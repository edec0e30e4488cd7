"""With this folder on the path, ``import pointnet2_cuda`` gives torchsample's stand-in."""

from torchsample.compat._extensions import stand_in

stand_in(__name__)
