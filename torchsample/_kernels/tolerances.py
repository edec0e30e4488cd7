"""When the result of a solve is accepted: one rule for every solver and back end.

The promise: every point is within ``ERROR_OVER_TOL * tol`` of its channel's range of the exact
solution, or the call says so. At ``DEFAULT_TOL`` that is 1/255. A gradient of the values is held to
the same share of the largest gradient that incoming entries of the same size could give.

Solvers work on channels that are scaled to -1..1. When a solver has stopped, it computes its
residual r again from the result, since the one that it updated has drifted. The result is accepted
if an estimate of the error from r is at most :func:`error_limit`.

* The quick solvers use :func:`estimate_error`. It rests on the hitting time t, the mean number of
  steps in which a random walk meets a sample, which solves L t = d. At order 1 it is a bound:
  L is an M-matrix on the free rows, so no error exceeds max(t) max|r / d|.
* Where t is too large for that, a factor F of L is at hand, and F^-1 r is about the error itself.
  The estimate is ``FACTOR_MARGIN`` times its largest entry.

The margins that no proof gives are confirmed by ``benchmarks/solver_sweep.py``.
"""

from typing import Any

from .._core.constants import ORDER1_WEIGHT

DEFAULT_TOL = 1e-4
DEFAULT_TOL_FLOAT64 = 1e-10  # Finite differences of the result then check its gradients.
DEFAULT_MAX_ITER = 10_000
ERROR_OVER_TOL = 39  # 39 times DEFAULT_TOL is just under 1/255.

# Conjugate gradients stop at this share of the limit, which leaves room for their drift.
AIM = 0.75
# Their adjoint goes further, since the gradient of the weights needs differences of its result.
ADJOINT_AIM = 0.2
# With the factor a few more steps cost little, and its estimate is no bound.
FACTOR_AIM = 0.5
# Its adjoint reduces r and F^-1 r by this share of `tol`, again for the gradient of the weights.
FACTOR_ADJOINT_AIM = 0.05
# By order. F is within a few times L, and the penalty of order 2 can be as small as 0.1 L.
FACTOR_MARGIN = {1: 5.0, 2: 30.0}

# A residual that is summed from differences is uncertain by this many machine epsilons.
ROUNDING = 2.0
# An adjoint's residual must be at least 4 times under the limit. This is the square of that.
ADJOINT_TIME_OFFSET = 16.0

# The solve for t stops at this residual, which leaves t within a quarter.
TIME_AIM = 0.2
# With a residual s, the true t is at most the computed one over 1 - s. Beyond this, t is unknown.
MAX_TIME_RESIDUAL = 0.5
# By order, the hitting time beyond which the CPU's factor is faster than its quick solvers.
MAX_TIME_ON_CPU = {1: 500, 2: 150}
# A device goes on for longer, as the factor costs it a copy to the host. This stands for unknown.
MAX_TIME_ON_DEVICE = 1e5
# Under this degree, float32 loses digits of a row's products, and a multiplier can overflow.
MIN_QUICK_DEGREE = 1e-30
# After this many steps of conjugate gradients with the degrees, the factor is the quicker way.
MAX_QUICK_STEPS = 256
# A squared residual under this share of the problem's scale is rounding noise.
NOISE = 1e-30

# Within a group of points without a fixed one, no edge needs more than this multiple of all the
# weight that leaves the group: its ends already agree to the reciprocal. See `faint_groups`.
MAX_WEIGHT_OVER_TIES = 1e12
# Up to this sum of a cloud's weights over the least one, float64 loses no tie without the caps.
MAX_UNCAPPED_SPREAD = 1e14


def error_limit(tol: float) -> float:
    """Return the largest accepted error of a channel that is scaled to -1..1."""
    return 2 * ERROR_OVER_TOL * tol


def error_scale(hitting_time: Any, order: int, adjoint: bool) -> Any:
    """Return by how much an error can exceed the largest residual, for arrays or tensors.

    The forward residual is r / d. Order 2 turns an eigenvalue 1 / t of order 1 into
    1 / t^2 + 0.1 / t, whose reciprocal stands for the norm of the inverse.

    The adjoint's residual is r itself: its result is exact for an incoming gradient that differs
    by r. A sample sums about t such differences, of either sign.
    """
    if adjoint:
        return (hitting_time + ADJOINT_TIME_OFFSET) ** 0.5
    if order == 1:
        return hitting_time
    return hitting_time * hitting_time / (1 + ORDER1_WEIGHT * hitting_time)


def estimate_error(residual: Any, scale: Any, eps: float) -> Any:
    """Estimate the largest error from the largest residual and its :func:`error_scale`."""
    return scale * (residual + ROUNDING * eps)


def allowed_residual(tol: float, scale: Any, eps: float) -> Any:
    """Return the largest accepted residual, which is negative if rounding alone is too much."""
    return error_limit(tol) / scale - ROUNDING * eps
