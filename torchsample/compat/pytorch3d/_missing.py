"""The error for the parts of PyTorch3D that have no stand-in."""

from typing import NoReturn


def refuse(module: str, name: str) -> NoReturn:
    """Serve as the ``__getattr__`` of ``module``."""
    raise AttributeError(
        f"{module}.{name} is missing: torchsample stands in only for the searches, the sampler "
        "and the gathers of pytorch3d.ops, and for pytorch3d.loss.chamfer_distance"
    )
