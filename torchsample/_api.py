"""The public names. Importing them registers the operations."""

from . import baselines, compat, dense, nn
from ._core.notices import ConvergenceWarning
from ._core.progress import progress
from ._core.waiting import asynchronous
from ._kernels import use_kernels
from .graph import *
from .io import PointCloud
from .metrics import psnr, rgb_to_yuv, yuv_to_rgb
from .reconstruction import *
from .sampling import *
