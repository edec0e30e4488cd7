"""Pick the points of a cloud worth keeping, and rebuild the attributes of the others."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import baselines, compat, dense, nn
from ._core.notices import ConvergenceWarning
from ._core.progress import progress
from ._core.sync import asynchronous
from ._core.torch_private import allow_loading as _allow_loading
from ._kernels import use_kernels
from ._warmup import warmup
from .graph import (
    Graph,
    build_graph,
    hops,
    interpolators,
    knn,
    knn_graph,
    knn_table,
    low_pass,
    nearest,
    radius,
    radius_graph,
    voxel_grid,
)
from .metrics import psnr, rgb_to_yuv, yuv_to_rgb
from .reconstruction import (
    assign,
    coarsen,
    fit_values,
    interpolate,
    neumann_reconstruct,
    propagate_labels,
    reconstruct,
    reconstruction_weights,
    upsample,
    upsampling_weights,
    weighted_sum,
)
from .sampling import adaptive_sample, coverage_sample, fps, rabs, rags

__version__ = "0.4.0"

__all__ = [
    "ConvergenceWarning",
    "Graph",
    "PointCloud",
    "adaptive_sample",
    "assign",
    "asynchronous",
    "baselines",
    "build_graph",
    "coarsen",
    "codec",
    "compat",
    "coverage_sample",
    "dense",
    "fit_values",
    "fps",
    "hops",
    "interpolate",
    "interpolators",
    "io",
    "knn",
    "knn_graph",
    "knn_table",
    "low_pass",
    "nearest",
    "neumann_reconstruct",
    "nn",
    "pipeline",
    "progress",
    "propagate_labels",
    "psnr",
    "rabs",
    "radius",
    "radius_graph",
    "rags",
    "reconstruct",
    "reconstruction_weights",
    "rgb_to_yuv",
    "transforms",
    "upsample",
    "upsampling_weights",
    "use_kernels",
    "voxel_grid",
    "warmup",
    "weighted_sum",
    "yuv_to_rgb",
]

# Cached datasets hold these. Their modules import PyG, which a layer in a network does not need.
_allow_loading("torchsample.transforms.PyramidData")
_allow_loading("torchsample.io.pyg.FieldData")

if TYPE_CHECKING:
    from . import codec, io, pipeline, transforms
    from . import reference as reference
    from .io import PointCloud
else:

    def __getattr__(name: str) -> Any:
        """Import on first use the parts that a layer in a network does not need."""
        if name == "PointCloud":
            return import_module(".io", __name__).PointCloud
        if name in ("cli", "codec", "io", "pipeline", "reference", "transforms"):
            return import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
