"""The words that options take: methods, kinds of fields and amounts of memory."""

import math
import re
from numbers import Real

PAPER_BASELINES = ("uniform", "gfpr", "avm", "bs_gda")
METHODS = ("coverage", "adaptive", "fps", "random", "rags", "rabs", *PAPER_BASELINES)
WEIGHTS = ("adaptive", "paper")
FPS_3NN = "fps+3nn"
COVERAGE_UPSAMPLE = "coverage+upsample"
LOCAL_METHODS = (FPS_3NN, COVERAGE_UPSAMPLE)  # Rows of `evaluate` without a graph or a solve.
THINNING_METHODS = ("coverage", "fps", "random")
KINDS = ("categorical", "continuous", "time", "direction", "rotation", "angle")

_SIZE = re.compile(r"(?P<number>\d{1,15}\.?\d*) ?(?:(?P<unit>[kmgt])i?)?b?")
_UNITS = {None: 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}
_MIN_MEMORY = 2**22


def parse_memory(amount: object) -> int:
    """Return the bytes in ``amount``, which is a number of them or text such as ``"500M"``."""
    size = 0.0
    if isinstance(amount, Real):
        size = float(amount)
    elif match := _SIZE.fullmatch(str(amount).lower()):
        size = float(match["number"]) * _UNITS[match["unit"]]
    if not _MIN_MEMORY <= size < math.inf:
        raise ValueError(f"memory must be at least 4M, such as 500M or 2G, got {amount!r}")
    return int(size)
