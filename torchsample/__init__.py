"""Pick the points of a cloud worth keeping, and rebuild the attributes of the others.

Names load on first use, so that the command line can answer without importing torch.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import baselines, codec, dense, io, nn, transforms
    from ._kernels import use_kernels
    from ._kernels.progress import progress
    from .graph import Graph, build_graph, hops, interpolators, knn, knn_graph, low_pass, radius
    from .io import PointCloud
    from .metrics import psnr, rgb_to_yuv, yuv_to_rgb
    from .reconstruction import assign, fit_values, interpolate, neumann_reconstruct, reconstruct
    from .sampling import adaptive_sample, coverage_sample, rabs, rags

__version__ = "0.1.0"

__all__ = [
    "Graph", "PointCloud", "adaptive_sample", "assign", "baselines", "build_graph", "codec",
    "coverage_sample", "dense", "fit_values", "hops", "interpolate", "interpolators", "io", "knn",
    "knn_graph", "low_pass", "neumann_reconstruct", "nn", "progress", "psnr", "rabs", "radius",
    "rags", "reconstruct", "rgb_to_yuv", "transforms", "use_kernels", "yuv_to_rgb",
]  # fmt: skip

_MODULES = ("baselines", "codec", "dense", "io", "nn", "transforms")
_HOMES = {
    "_kernels": "use_kernels",
    "_kernels.progress": "progress",
    "graph": "Graph build_graph hops interpolators knn knn_graph low_pass radius",
    "io": "PointCloud",
    "metrics": "psnr rgb_to_yuv yuv_to_rgb",
    "reconstruction": "assign fit_values interpolate neumann_reconstruct reconstruct",
    "sampling": "adaptive_sample coverage_sample rabs rags",
}


def _load() -> None:
    """Bind the names and register the operations, which the compiler cannot do midway."""
    for home, names in _HOMES.items():
        module = import_module(f".{home}", __name__)
        globals().update({name: getattr(module, name) for name in names.split()})
    for name in ("baselines", "dense", "nn"):
        import_module(f".{name}", __name__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f".{name}", __name__)
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        _load()
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if "torch" in sys.modules:
    _load()
