"""Amounts of memory, as people write them."""

import re


def memory_size(amount: int | str) -> int:
    """Bytes, from a number of them or from text such as ``"500M"``."""
    match = re.fullmatch(r"(\d{1,15}\.?\d*) ?(?:([kmgt])i?)?b?", str(amount).lower())
    size = int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " ")) if match else 0
    if size < 2**22:
        raise ValueError(f"memory must be at least 4M, such as 500M or 2G, got {amount!r}")
    return size
