"""With the folder above this one on the path, ``import pointnet2._ext`` gives our stand-in.

This folder has no ``__init__.py``, so Python joins it with a model's own folder ``pointnet2``.
"""

from torchsample.compat._extensions import stand_in

stand_in(__name__)
