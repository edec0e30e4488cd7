"""The nearest-neighbour graph and its weights."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.constants import OUTGOING
from .._core.formulas import gaussian, natural_widths, safe_root
from .._core.functional import needs_derivative
from .._core.layout import CSR, SortedPoints
from .._core.notices import warn
from .._core.ops import detached, operation, unknown_size, widest_float
from .._core.segment import RowSums, edge_rows
from .._core.torch_private import in_one_piece
from .._kernels import kernels_for, may_synchronize
from .backends import BACKENDS, own_clouds, search
from .clouds import match_sizes
from .deferred import Deferred, can_defer
from .edges import csr_like
from .graph import Graph, assembled, copied
from .limits import cap_by_largest_cloud, check_pairs_fit, checked_neighbor_count
from .sorting import sorted_checked

NEIGHBORS = {"adaptive": 8, "paper": 5, "balanced": 8}
_BALANCING_STEPS = 3
# The paper's weights have degenerated if more than this share of the degrees lie below this.
_FAINT_SHARE = 0.02
_FAINT_DEGREE = 1e-8


def _weight_dtype(pos: Tensor) -> torch.dtype:
    return torch.float64 if pos.dtype == torch.float64 else torch.float32


def connect(ordered: SortedPoints, k: int, backend: str = "auto") -> tuple[CSR, Tensor, Tensor]:
    """Join each row to its ``k`` nearest, and return what the kernel ``symmetrize`` does."""
    cloud_map = own_clouds(ordered)
    k = cap_by_largest_cloud(k, ordered, skip_self=True)
    check_pairs_fit(ordered, ordered, cloud_map, k)
    neighbors = search(ordered, ordered, cloud_map, k, skip_self=True, backend=backend)
    return kernels_for(ordered.points).symmetrize(ordered, neighbors)


def _warn_if_degenerate(csr: CSR, weight: Tensor) -> None:
    degree = kernels_for(weight).degree(csr, weight)
    faint = (checks.host_view(degree) < _FAINT_DEGREE).sum()
    if faint > _FAINT_SHARE * len(degree) + len(csr.ptr):
        warn(
            "the paper's weights underflow on this unevenly dense cloud; "
            "use weights='adaptive' and coverage_sample",
            once=True,
        )


def _fake_graph(pos: Tensor, *_: Any) -> list[Tensor]:
    edges = unknown_size()
    direction = pos.new_empty(edges, dtype=torch.uint8)
    weight = pos.new_empty(edges, dtype=_weight_dtype(pos))
    return [*csr_like(pos, pos.shape[0], edges), direction, weight]


@operation("build_graph", fake=_fake_graph)
def _build_graph(
    pos: Tensor,
    batch: Tensor | None,
    k: int,
    adaptive: bool,
    sigma: Tensor | None,
    scale: Tensor | None,
    backend: str,
    batch_size: int | None,
) -> list[Tensor]:
    if sigma is not None:
        checks.require(((sigma > 0) & sigma.isfinite()).all(), "sigma must be finite and positive")
    if scale is not None:
        checks.require(~scale.isnan().any(), "log_width must not be NaN")
    kernels = kernels_for(pos)
    ordered = sorted_checked(pos, batch, batch_size, ("pos", "batch"))
    csr, direction, mean = connect(ordered, k, backend)
    weight = kernels.edge_weights(
        ordered, csr, direction, mean, adaptive, sigma, scale, _weight_dtype(pos)
    )
    if not adaptive and may_synchronize(pos):
        _warn_if_degenerate(csr, weight)
    return [*csr, direction, weight]


def _fake_balanced(pos: Tensor, *_: Any) -> list[Tensor]:
    *csr, _direction, weight = _fake_graph(pos)
    return [*csr, weight]


@operation("balanced_graph", fake=_fake_balanced)
def _balanced_graph(
    pos: Tensor, batch: Tensor | None, k: int, backend: str, batch_size: int | None
) -> list[Tensor]:
    ordered = sorted_checked(pos, batch, batch_size, ("pos", "batch"))
    csr, _, _ = connect(ordered, k, backend)
    return [*csr, kernels_for(pos).balanced_weights(csr, _BALANCING_STEPS, _weight_dtype(pos))]


def _traced_widths(
    csr: CSR, row: Tensor, direction: Tensor, squares: Tensor, adaptive: bool
) -> Tensor:
    """Compute each row's width from the squared lengths of the edges to its own neighbours."""
    count = csr.perm.shape[0]
    outgoing = (direction & OUTGOING) > 0
    zeros = squares.new_zeros(count)
    total = zeros.index_add(0, row, safe_root(squares).where(outgoing, 0.0))
    neighbors = zeros.index_add(0, row, outgoing.to(squares.dtype))
    mean = total / neighbors.clamp(min=1)
    return natural_widths(mean, adaptive, RowSums(csr.ptr, count))


def _traced_weights(
    pos: Tensor,
    csr: CSR,
    direction: Tensor,
    adaptive: bool,
    sigma: Tensor | None,
    scale: Tensor | None,
) -> Tensor:
    """Compute the weights again, in operations that autograd and the compiler can follow."""
    row = edge_rows(csr)
    col = csr.col.long()
    points = pos.to(widest_float(pos)).index_select(0, csr.perm)
    squares = (points.index_select(0, row) - points.index_select(0, col)).square().sum(1)
    if sigma is None:
        width = _traced_widths(csr, row, direction, squares, adaptive)
    else:
        width = sigma[csr.perm]
    if scale is not None:
        width = width * scale
    return gaussian(squares, width, row, col, direction, adaptive)


def _checked_sigma(sigma: float | Tensor | None, pos: Tensor) -> Tensor | None:
    """Check ``sigma``, and return it as one width for each point."""
    if sigma is None:
        return None
    if not isinstance(sigma, Tensor):
        checks.check_number(sigma, "sigma")
        return pos.new_full((pos.shape[0],), float(sigma), dtype=widest_float(pos))
    if sigma.ndim > 1 or (sigma.numel() != 1 and sigma.shape[0] != pos.shape[0]):
        raise ValueError(f"sigma must be a scalar or have shape (N,), got {tuple(sigma.shape)}")
    return sigma.to(pos.device, widest_float(pos)).expand(pos.shape[0])


@in_one_piece
def scaled_graph(
    pos: Tensor,
    batch: Tensor | None,
    k: int | None,
    weights: str,
    sigma: float | Tensor | None,
    backend: str,
    batch_size: int | None,
    sizes: Sequence[int] | None,
    scale: Tensor | None,
) -> Graph:
    """Run :func:`build_graph` with every width multiplied by the scalar ``scale``."""
    checks.check_positions(pos)
    batch = checks.checked_batch(batch, pos.shape[0], pos.device)
    checks.check_choice(weights, "weights", tuple(NEIGHBORS))
    checks.check_choice(backend, "backend", BACKENDS)
    k = NEIGHBORS[weights] if k is None else checked_neighbor_count(k)
    batch, batch_size = match_sizes(pos, batch, batch_size, sizes)
    if weights == "balanced":
        if sigma is not None or scale is not None:
            raise ValueError("balanced weights have no width: give no sigma, and learn none")
        *fields, weight = _balanced_graph(pos.detach(), batch, k, backend, batch_size)
        return assembled(fields, weight, copied(pos), copied(batch))
    width = _checked_sigma(sigma, pos)
    adaptive = weights == "adaptive"
    *fields, direction, weight = _build_graph(
        pos.detach(), batch, k, adaptive, detached(width), detached(scale), backend, batch_size
    )
    if needs_derivative(pos, width, scale):
        # The value stays the kernel's, so that a sample set does not depend on autograd.
        traced = _traced_weights(pos, CSR(*fields), direction, adaptive, width, scale)
        weight = weight + (traced - traced.detach()).to(weight.dtype)
    return assembled(fields, weight, copied(pos), copied(batch))


def build_graph(
    pos: Tensor,
    batch: Tensor | None = None,
    *,
    k: int | None = None,
    weights: str = "adaptive",
    sigma: float | Tensor | None = None,
    backend: str = "auto",
    batch_size: int | None = None,
    sizes: Sequence[int] | None = None,
) -> Graph:
    r"""Join each point to its ``k`` nearest, and weigh the edges.

    Each directed edge of length :math:`d` gets a weight, and :math:`A = (W + W^\top)/2`.

    - ``"adaptive"``: :math:`\exp(-d^2 / 2 s_i s_j) + 10^{-6}`, with :math:`s_i` half the
      mean distance from :math:`i` to its neighbours. It suits any density.
    - ``"paper"``: :math:`\exp(-d^2 / 2\sigma^2)`, with :math:`\sigma` a third of the
      cloud's mean edge length. It needs an even density, and warns otherwise.
      ``torchsample.reference.adjacency`` is its dense form.

    ``"balanced"`` forgets the lengths. It gives each edge of :math:`A` the weight 1, and three
    times divides each weight by the square roots of its two degrees (Sinkhorn's scaling).
    :func:`rags` and :func:`rabs` pick their best samples on it. Rebuild on the adaptive graph.
    These weights do not change with a small move of the points, so they have no gradient.

    Args:
        pos: Positions, shape ``(N, D)``.
        batch: The cloud of each point, shape ``(N,)``, in any order.
        k: The number of neighbours: unless given, 5 for the paper's weights and otherwise 8.
        weights: ``"adaptive"``, ``"paper"`` or ``"balanced"``.
        sigma: A scalar or shape ``(N,)``; replaces :math:`\sigma` or :math:`s_i`.
        backend: ``"auto"``, ``"kdtree"``, ``"torch"`` or ``"torch_cluster"``. All give
            the same graph: ties go to the lower index.
        batch_size: A bound on the ids in ``batch``. It saves a synchronisation with the device.
        sizes: The number of points of each cloud id, on the host. It is checked against ``batch``.

    Returns:
        A graph whose weights are differentiable in ``pos`` and ``sigma``: float64 for
        float64 positions, and float32 otherwise. It keeps its own copy of ``pos`` and ``batch``.

    Raises:
        ValueError: If a position is not finite, ``sigma`` is not positive, or an option is
            unknown.
        MemoryError: If the graph cannot fit in memory.
        ImportError: If ``backend`` is ``"torch_cluster"`` and that is not installed.

    Example:
        >>> build_graph(torch.tensor([[0.0], [1.0], [3.0]]), k=1).edge_index
        tensor([[0, 1, 1, 2],
                [1, 0, 2, 1]])
    """
    return scaled_graph(pos, batch, k, weights, sigma, backend, batch_size, sizes, None)


def _build_parts(pos: Tensor, batch: Tensor | None, batch_size: int | None) -> dict[str, Tensor]:
    return build_graph(pos, batch, batch_size=batch_size)._parts


def defer_graph(pos: Tensor, batch: Tensor | None, batch_size: int | None) -> Graph:
    """Return the adaptive graph of checked arguments, which is built at its first use if it can."""
    if not can_defer(pos):
        return build_graph(pos, batch, batch_size=batch_size)
    own_pos = pos.clone(memory_format=torch.contiguous_format)
    graph = object.__new__(Graph)
    graph._deferred = Deferred(own_pos, copied(batch), batch_size, _build_parts)
    return graph
