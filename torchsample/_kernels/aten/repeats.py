"""Points that share a position."""

import torch
from torch import Tensor

from ..._core.segment import lexsort


def repeats(pos: Tensor, batch: Tensor | None) -> Tensor:
    keys = [*([] if batch is None else [batch]), *(pos + 0).unbind(1)]  # Adding turns -0 into 0.
    perm = lexsort(*keys)
    same = torch.stack([key[perm[1:]] == key[perm[:-1]] for key in keys]).all(0)
    return torch.zeros_like(perm, dtype=torch.bool).scatter_(0, perm[1:], same)
