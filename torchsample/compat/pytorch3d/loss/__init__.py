"""The Chamfer distance of ``pytorch3d.loss``."""

from functools import partial

from .._missing import refuse
from .chamfer import chamfer_distance

__all__ = ["chamfer_distance"]
__getattr__ = partial(refuse, "pytorch3d.loss")
