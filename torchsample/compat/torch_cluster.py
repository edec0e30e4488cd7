"""torch-cluster's functions, with its signatures, counts and errors.

Replace ``import torch_cluster`` by ``from torchsample.compat import torch_cluster``. Where it
leaves a choice open, ties go to the lower index. If too many points are within a radius, those with
the lowest indices are kept, as in its CUDA kernel.
"""

from typing import NoReturn

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .. import graph
from .._core import checks
from .._core.functional import is_traced, is_transformed
from .._core.ops import detached
from .._core.segment import arange_like
from .._core.torch_private import in_one_piece
from .._kernels.fused_interface import Rule
from ..graph.edges import valid_positions
from ..graph.neighbors import FLOWS
from ..graph.voxels import grid_cells
from ._samplers import FLAT, chosen, pick_flat, random_options
from ._small_clouds import list_edges, may_scan, read_sizes, sample_small, search_small

__all__ = ["fps", "grid_cluster", "knn", "knn_graph", "nearest", "radius", "radius_graph"]
__version__ = "1.6.3"
cuda_version = -1  # It has no CUDA kernels of its own that our searches could prefer.


class _ArgumentError(AssertionError, ValueError):
    """torch-cluster asserts where this package raises ValueError; either can be caught."""


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise _ArgumentError(message)


def _as_rows(x: Tensor) -> Tensor:
    """Return one row of coordinates for each point, whatever the shape of a point."""
    return x[:, None] if x.ndim == 1 else x.flatten(1)


def _check_batch(points: Tensor, batch: Tensor | None, name: str) -> None:
    fits = batch is None or points.shape[0] == batch.numel()
    _require(fits, f"{name} must have one id for each point")


def _checked_batches(
    x: Tensor, y: Tensor, batch_x: Tensor | None, batch_y: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    """Return both batches or neither. One alone is allowed if it holds only cloud 0."""
    _check_batch(x, batch_x, "batch_x")
    _check_batch(y, batch_y, "batch_y")
    if (batch_x is None) == (batch_y is None):
        return batch_x, batch_y
    given = batch_y if batch_x is None else batch_x
    _require(given is None or not given.any(), "batch_x and batch_y must be given together")
    return None, None


def _normalize(*sets: Tensor) -> list[Tensor]:
    """Scale each point to length 1, so that distances rank as angles do.

    A zero vector has no direction. It gets an axis of its own, at a right angle to all others.
    """
    units = [normalize(_as_rows(x).detach().double(), eps=1e-300) for x in sets]
    zeros = [(unit == 0).all(1, keepdim=True) for unit in units]
    if not is_traced() and not any(zero.any() for zero in zeros):
        return units
    return [torch.cat([unit, zero.double()], 1) for unit, zero in zip(units, zeros, strict=True)]


def _make_ball(r: float, max_num_neighbors: int) -> Rule:
    checks.check_number(float(r), "r", zero=True)
    return Rule(max_num_neighbors, "first", float(r) * float(r))


def _no_edges(like: Tensor) -> Tensor:
    return like.new_empty(2, 0, dtype=torch.int64)


@in_one_piece
def fps(
    src: Tensor,
    batch: Tensor | None = None,
    ratio: Tensor | float | None = None,
    random_start: bool = True,
    batch_size: int | None = None,
    ptr: Tensor | list[int] | None = None,
) -> Tensor:
    """Run :func:`torchsample.fps` with ``ceil(ratio * n)`` picks in a cloud of n points.

    ``ratio`` is 0.5 unless given, the random start follows ``torch.manual_seed``, and ``ptr`` has
    the bounds of the clouds. :func:`compat.enable` can put another sampler in its place.
    """
    return _sample("torch_cluster", src, batch, ratio, random_start, batch_size, ptr)


def _count_points(
    src: Tensor, batch: Tensor | None, batch_size: int | None, ptr: Tensor | list[int] | None
) -> tuple[Tensor | None, Tensor]:
    """Return the cloud of each point, and the size of each cloud on the host."""
    checks_values = not torch.compiler.is_compiling()
    if ptr is not None:
        bounds = (ptr if isinstance(ptr, Tensor) else torch.tensor(ptr, device="cpu")).long()
        sizes = bounds.diff().cpu()
        if checks_values:
            _require(bool((sizes >= 0).all()), "ptr must ascend")
            _require(src.shape[0] == int(sizes.sum()), "ptr must cover all points")
        on_device = bounds.diff().to(src.device, non_blocking=bounds.is_cpu)
        return torch.repeat_interleave(on_device, output_size=src.shape[0]), sizes
    if batch is None:
        return None, torch.full((1,), src.shape[0], device="cpu")
    _check_batch(src, batch, "batch")
    checks.check_integers(batch, "batch")
    # The first bin counts the negative ids.
    bins = torch.bincount(batch.long().clamp(min=-1) + 1, minlength=(batch_size or 0) + 1).cpu()
    if checks_values:
        _require(int(bins[0]) == 0, "batch must be non-negative")
    return batch, bins[1:]


def _sample(
    caller: str,
    src: Tensor,
    batch: Tensor | None = None,
    ratio: Tensor | float | None = None,
    random_start: bool = True,
    batch_size: int | None = None,
    ptr: Tensor | list[int] | None = None,
) -> Tensor:
    """Do the work of :func:`fps`, with the sampler that was chosen for ``caller``."""
    points = _as_rows(src)
    checks.check_positions(points, "src")
    if not isinstance(ratio, Tensor):
        dtype = torch.float64 if src.dtype == torch.float64 else torch.float32
        ratio = torch.tensor(0.5 if ratio is None else ratio, dtype=dtype, device="cpu")
    ratio = ratio.cpu()
    sizes = read_sizes(points, batch, batch_size) if ptr is None else None
    are_in_turn = sizes is not None or (ptr is not None and may_scan(points))
    if sizes is None:
        batch, sizes = _count_points(src, batch, batch_size, ptr)
    if not torch.compiler.is_compiling():
        _require(bool(((ratio > 0) & (ratio <= 1)).all()), "ratio must be in (0, 1]")
        _require(ratio.numel() in (1, len(sizes)), "ratio must be a number or one for each cloud")
    counts = (sizes.float() * ratio).ceil().long().clamp(min=1)
    sampler = chosen[caller]
    if sampler == "fps" and are_in_turn:
        index = sample_small(points, sizes, counts, random_start)
        if index is not None:
            return index
    counts = valid_positions(counts, points.detach(), "src")
    if torch.compiler.is_compiling() or is_transformed():
        options = random_options(sampler, random_start)
        return FLAT[sampler](points, batch, num_samples=counts, **options)
    return pick_flat(sampler, points, batch, sizes.tolist(), counts.tolist(), random_start)


@in_one_piece
def knn(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    cosine: bool = False,
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """Run :func:`torchsample.knn`. ``cosine`` ranks by angle, and ``num_workers`` is ignored.

    PyG passes ``batch_size`` only if it finds that word in this text.
    """
    if x.numel() == 0 or y.numel() == 0:
        return _no_edges(x)
    batch_x, batch_y = _checked_batches(x, y, batch_x, batch_y)
    if cosine:
        x, y = _normalize(x, y)
    table = search_small(x, y, batch_x, batch_y, batch_size, Rule(k))
    if table is not None:
        return list_edges(table)
    return graph.knn(x, y, k, batch_x, batch_y, batch_size=batch_size)


@in_one_piece
def knn_graph(
    x: Tensor,
    k: int,
    batch: Tensor | None = None,
    loop: bool = False,
    flow: str = "source_to_target",
    cosine: bool = False,
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """Run :func:`torchsample.knn_graph`. ``cosine`` ranks by angle."""
    _require(flow in FLOWS, f"flow must be one of {FLOWS}, got {flow!r}")
    if x.numel() == 0:
        return _no_edges(x)
    _check_batch(x, batch, "batch")
    if cosine:
        (x,) = _normalize(x)
    table = search_small(x, x, batch, batch, batch_size, Rule(k), skips_same=True)
    if table is not None:
        if loop:  # A point is its own first neighbour, also among duplicates.
            table = torch.cat([arange_like(len(x), x)[:, None], table[:, :-1]], 1)
        return list_edges(table, flow)
    return graph.knn_graph(x, k, batch, loop, flow, batch_size=batch_size)


@in_one_piece
def radius(
    x: Tensor,
    y: Tensor,
    r: float,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    max_num_neighbors: int = 32,
    num_workers: int = 1,
    batch_size: int | None = None,
    ignore_same_index: bool = False,
) -> Tensor:
    """Run :func:`torchsample.radius` with ``keep="first"``. ``num_workers`` is ignored."""
    if x.numel() == 0 or y.numel() == 0:
        return _no_edges(x)
    batch_x, batch_y = _checked_batches(x, y, batch_x, batch_y)
    rule = _make_ball(r, max_num_neighbors)
    table = search_small(x, y, batch_x, batch_y, batch_size, rule, ignore_same_index)
    if table is not None:
        return list_edges(table)
    return graph.radius(
        x, y, float(r), batch_x, batch_y, max_num_neighbors, keep="first",
        ignore_same_index=ignore_same_index, batch_size=batch_size,
    )  # fmt: skip


@in_one_piece
def radius_graph(
    x: Tensor,
    r: float,
    batch: Tensor | None = None,
    loop: bool = False,
    max_num_neighbors: int = 32,
    flow: str = "source_to_target",
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    """Run :func:`torchsample.radius_graph` with ``keep="first"``. It never exceeds the limit."""
    _require(flow in FLOWS, f"flow must be one of {FLOWS}, got {flow!r}")
    if x.numel() == 0:
        return _no_edges(x)
    _check_batch(x, batch, "batch")
    rule = _make_ball(r, max_num_neighbors)
    table = search_small(x, x, batch, batch, batch_size, rule, not loop)
    if table is not None:
        return list_edges(table, flow)
    return graph.radius_graph(
        x, float(r), batch, loop, max_num_neighbors, flow, keep="first", batch_size=batch_size
    )


@in_one_piece
def nearest(
    x: Tensor, y: Tensor, batch_x: Tensor | None = None, batch_y: Tensor | None = None
) -> Tensor:
    """Run :func:`torchsample.nearest`. Both batches must be sorted, and hold the same ids."""
    x = _as_rows(x)
    y = _as_rows(y)
    _require(x.shape[1] == y.shape[1], "x and y must have the same number of columns")
    if (batch_x is None) == (batch_y is None):
        table = search_small(y, x, batch_y, batch_x, None, Rule(1), pairs_clouds=True)
        if table is not None:
            return table[:, 0]
    if batch_x is None:
        batch_x = x.new_zeros(len(x), dtype=torch.int64)
    if batch_y is None:
        batch_y = y.new_zeros(len(y), dtype=torch.int64)
    for name, points, batch in (("batch_x", x, batch_x), ("batch_y", y, batch_y)):
        _check_batch(points, batch, name)
        _require(bool((batch[1:] >= batch[:-1]).all()), f"'{name}' is not sorted")
    ids_x = batch_x.unique_consecutive().long()
    ids_y = batch_y.unique_consecutive().long()
    _require(torch.equal(ids_x, ids_y), "batch_x and batch_y must hold the same batch indices")
    return graph.nearest(x, y, batch_x, batch_y)


@in_one_piece
def grid_cluster(
    pos: Tensor, size: Tensor, start: Tensor | None = None, end: Tensor | None = None
) -> Tensor:
    """Run :func:`torchsample.voxel_grid`, with tensors of one entry for each axis."""
    pos = _as_rows(pos).detach()
    for name, given in (("size", size), ("start", start), ("end", end)):
        if given is not None and given.numel() != pos.shape[1]:
            raise RuntimeError(f"{name} must have one entry for each of the {pos.shape[1]} axes")
    return grid_cells(pos, None, size.flatten(), detached(start), detached(end))


def graclus_cluster(*args: object, **options: object) -> NoReturn:
    """Raise. PyG before 2.8 imports this name from any ``torch_cluster`` that it finds."""
    raise NotImplementedError("torchsample has no stand-in for torch_cluster.graclus_cluster")


def random_walk(*args: object, **options: object) -> NoReturn:
    """Raise. Code that only imports this name can still run."""
    raise NotImplementedError("torchsample has no stand-in for torch_cluster.random_walk")
