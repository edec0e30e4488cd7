"""The last step of an adjoint solve, for the CPU and for plain torch."""

import torch
from torch import Tensor

from .._core.layout import Problem


def sum_into_samples(problem: Problem, rows: Tensor, pull: Tensor) -> Tensor:
    """Sum the adjoint residual at the Dirichlet rows into each sample's gradient.

    ``pull`` is g - M lambda at ``rows``, which include all fixed rows and all samples.
    """
    ptr = problem.csr.ptr
    samples = len(problem.samples)
    source = problem.boundary.source[rows]
    sampled = problem.boundary.sampled[rows]
    cloud = torch.searchsorted(ptr[1:].contiguous(), rows, right=True)

    # A row that took its cloud's mean adds to a total of that cloud, stored after the samples'.
    totals = pull.new_zeros(samples + len(ptr), pull.shape[1])
    totals.index_add_(0, source.where(source >= 0, samples + cloud), pull)
    samples_per_cloud = torch.zeros_like(ptr).index_add_(0, cloud, sampled.long())
    from_mean = totals[samples:] / samples_per_cloud.clamp(min=1)[:, None]

    # A sample that is ignored keeps the last of those totals, which is zero.
    cloud_of_sample = rows.new_full((samples + 1,), len(ptr) - 1)
    cloud_of_sample.scatter_(0, source.where(sampled, samples), cloud)
    return totals[:samples] + from_mean[cloud_of_sample[:-1]]
