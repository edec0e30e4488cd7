"""The kernels of ``fused_interface``."""

from .farthest import scan_farthest
from .scan import scan, scan_cylinders
from .swaps import swap_repeats
from .tables import list_table
from .winners import mark_winners, share_among_winners

__all__ = [
    "list_table",
    "mark_winners",
    "scan",
    "scan_cylinders",
    "scan_farthest",
    "share_among_winners",
    "swap_repeats",
]
