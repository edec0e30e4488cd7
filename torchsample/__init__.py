from ._kernels import use_kernels
from .graph import *
from .sampling import *
from .reconstruction import *
