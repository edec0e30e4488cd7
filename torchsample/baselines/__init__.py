"""The samplers that ours are compared with. All are called as :func:`rags` is.

Apart from ``fps`` they run on the host, whatever the device of ``pos``. The random ones give a
fixed set unless they get a ``generator``.
"""

from .geometric import fps, random, uniform
from .spectral import avm, bs_gda, gfpr

__all__ = ["avm", "bs_gda", "fps", "gfpr", "random", "uniform"]
