"""From what the fixed rows of a solve pull, to the gradient of the samples."""

import torch
from torch import Tensor

from .._core.layout import Problem


def gather_pull(problem: Problem, rows: Tensor, pull: Tensor) -> Tensor:
    """Sum ``pull``, which is g - M lambda at some ``rows`` that include the fixed ones."""
    ptr = problem.csr.ptr
    samples = len(problem.samples)
    source, sampled = problem.boundary.source[rows], problem.boundary.sampled[rows]
    cloud = torch.searchsorted(ptr[1:].contiguous(), rows, right=True)
    # Points that took their cloud's mean give to a row of that cloud, after the samples'.
    totals = pull.new_zeros(samples + len(ptr), pull.shape[1])
    totals.index_add_(0, source.where(source >= 0, samples + cloud), pull)
    cloud_of = rows.new_zeros(samples + 1).scatter_(0, source.where(sampled, samples), cloud)
    sizes = torch.zeros_like(ptr).index_add_(0, cloud, sampled.long())
    shares = totals[samples:] / sizes.clamp(min=1)[:, None]
    return totals[:samples] + shares[cloud_of[:-1]]
