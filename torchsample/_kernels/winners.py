"""The gradient of each cell's maximum, in operations that torch can differentiate again."""

import torch
from torch import Tensor


def count_winners(winners: Tensor, cell: Tensor, like: Tensor) -> Tensor:
    return torch.zeros_like(like).index_add(0, cell, winners.to(like.dtype))


def share_among_winners(gradient: Tensor, cell: Tensor, winners: Tensor) -> Tensor:
    share = gradient / count_winners(winners, cell, gradient)
    return share.index_select(0, cell).where(winners, 0.0)
