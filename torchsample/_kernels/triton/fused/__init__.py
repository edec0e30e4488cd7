"""The kernels of ``fused_interface``."""

from .swaps import swap_repeats
from .tables import list_table
from .winners import mark_winners, share_among_winners

__all__ = ["list_table", "mark_winners", "share_among_winners", "swap_repeats"]
