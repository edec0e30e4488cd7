"""The public names. Importing them registers the operations."""

from . import baselines, dense, nn
from ._core.notices import ConvergenceWarning
from ._core.progress import progress
from ._kernels import use_kernels
from .graph import Graph, build_graph, hops, interpolators, knn, knn_graph, low_pass, radius
from .io import PointCloud
from .metrics import psnr, rgb_to_yuv, yuv_to_rgb
from .reconstruction import (
    assign,
    fit_values,
    interpolate,
    neumann_reconstruct,
    reconstruct,
    upsample,
    upsampling_weights,
)
from .sampling import adaptive_sample, coverage_sample, rabs, rags
