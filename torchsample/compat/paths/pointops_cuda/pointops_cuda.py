"""With this folder on the path, ``import pointops_cuda`` gives torchsample's stand-in."""

from torchsample.compat._extensions import stand_in

stand_in(__name__)
