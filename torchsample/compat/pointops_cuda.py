"""Stands in for ``pointops_cuda``, the extension of the first Point Transformer and of openpoints.

Clouds are flat, and an ``offset`` holds the end of each. Each function takes the sizes first, and
fills tensors that the caller has made. It adds to gradients, and to the outputs of interpolation
and aggregation.
"""

from torch import Tensor

from .._core.segment import arange_like
from .._kernels.fused_interface import Rule, Spans
from . import pointops
from ._arguments import at_least_float32, checked_count, checked_index, fill, shaped
from ._gathers import select_rows
from ._searches import find_in_ball, search
from .pointops._offsets import NAMES, checked_pair
from .pointops.sampling import sample_flat

_FAR = 1e10  # The squared distance of padding.


def _checked_search(
    m: int, xyz: Tensor, new_xyz: Tensor, offset: Tensor, new_offset: Tensor
) -> tuple[Spans, Spans]:
    queries = xyz if new_xyz is xyz and m == xyz.shape[0] else shaped(new_xyz, "new_xyz", m, 3)
    return checked_pair(xyz, offset, queries, new_offset)


def _read_table(idx: Tensor, rows: int, k: int) -> Tensor:
    return checked_index(shaped(idx, "idx", rows, k), "idx", rows, k)


def _read_rows(tensor: Tensor, name: str, c: int) -> Tensor:
    """Read features whose number of rows the caller does not state."""
    return at_least_float32(shaped(tensor, name, tensor.shape[0], c))


def _add_rows(out: Tensor, name: str, index: Tensor, terms: Tensor) -> None:
    """Add ``terms`` (M, K, C) to the rows ``index`` (M, K) of ``out``."""
    total = terms.new_zeros(out.shape[0], terms.shape[2])
    fill(out, name, total.index_add_(0, index.flatten(), terms.flatten(0, 1)), add=True)


def furthestsampling_cuda(
    b: int, n_max: int, xyz: Tensor, offset: Tensor, new_offset: Tensor, tmp: Tensor, idx: Tensor
) -> None:
    """Run ``pointops.farthest_point_sampling``. ``n_max`` and ``tmp`` are not used."""
    offset = shaped(offset, "offset", checked_count(b, "b", 0))
    fill(idx, "idx", sample_flat("pointops_cuda", xyz, offset, new_offset))


def knnquery_cuda(
    m: int, k: int, xyz: Tensor, new_xyz: Tensor, offset: Tensor, new_offset: Tensor, idx: Tensor,
    dist2: Tensor,
) -> None:  # fmt: skip
    """Find the nearest points. A short row ends in its cloud's first index, at a square of 1e10."""
    clouds = _checked_search(m, xyz, new_xyz, offset, new_offset)
    index, squares = search(*clouds, Rule(checked_count(k, "nsample")), NAMES, measure=True)
    fill(idx, "idx", index.maximum(~index))
    fill(dist2, "dist2", squares.masked_fill(index < 0, _FAR))


def ballquery_cuda(
    m: int, radius: float, k: int, xyz: Tensor, new_xyz: Tensor, offset: Tensor, new_offset: Tensor,
    idx: Tensor,
) -> None:  # fmt: skip
    """Find the lowest indices in range, padded with the first. An empty ball keeps its row."""
    clouds = _checked_search(m, xyz, new_xyz, offset, new_offset)
    index = find_in_ball(*clouds, radius, checked_count(k, "nsample"), NAMES)
    is_hit = index >= 0
    padded = index.where(is_hit, index[:, :1])
    fill(idx, "idx", padded.where(is_hit[:, :1], shaped(idx, "idx", m, k)))


def grouping_forward_cuda(
    m: int, k: int, c: int, input: Tensor, idx: Tensor, output: Tensor
) -> None:
    fill(output, "output", select_rows(_read_rows(input, "input", c), _read_table(idx, m, k)))


def grouping_backward_cuda(
    m: int, k: int, c: int, grad_output: Tensor, idx: Tensor, grad_input: Tensor
) -> None:
    gradient = at_least_float32(shaped(grad_output, "grad_output", m, k, c))
    _add_rows(grad_input, "grad_input", _read_table(idx, m, k), gradient)


def interpolation_forward_cuda(
    n: int, c: int, k: int, input: Tensor, idx: Tensor, weight: Tensor, output: Tensor
) -> None:
    grouped = select_rows(_read_rows(input, "input", c), _read_table(idx, n, k))
    fill(output, "output", (grouped * shaped(weight, "weight", n, k, 1)).sum(1), add=True)


def interpolation_backward_cuda(
    n: int, c: int, k: int, grad_output: Tensor, idx: Tensor, weight: Tensor, grad_input: Tensor
) -> None:
    gradient = at_least_float32(shaped(grad_output, "grad_output", n, 1, c))
    terms = gradient * shaped(weight, "weight", n, k, 1)
    _add_rows(grad_input, "grad_input", _read_table(idx, n, k), terms)


def subtraction_forward_cuda(
    n: int, k: int, c: int, input1: Tensor, input2: Tensor, idx: Tensor, output: Tensor
) -> None:
    features = shaped(input1, "input1", n, c), _read_rows(input2, "input2", c)
    fill(output, "output", pointops.subtraction(*features, _read_table(idx, n, k)))


def subtraction_backward_cuda(
    n: int, k: int, c: int, idx: Tensor, grad_output: Tensor, grad_input1: Tensor,
    grad_input2: Tensor,
) -> None:  # fmt: skip
    gradient = at_least_float32(shaped(grad_output, "grad_output", n, k, c))
    fill(grad_input1, "grad_input1", gradient.sum(1), add=True)
    _add_rows(grad_input2, "grad_input2", _read_table(idx, n, k), -gradient)


def aggregation_forward_cuda(
    n: int, k: int, c: int, w_c: int, input: Tensor, position: Tensor, weight: Tensor, idx: Tensor,
    output: Tensor,
) -> None:  # fmt: skip
    position = shaped(position, "position", n, k, c)
    weight = shaped(weight, "weight", n, k, w_c)
    features = _read_rows(input, "input", c)
    total = pointops.aggregation(features, position, weight, _read_table(idx, n, k))
    fill(output, "output", total, add=True)


def aggregation_backward_cuda(
    n: int, k: int, c: int, w_c: int, input: Tensor, position: Tensor, weight: Tensor, idx: Tensor,
    grad_output: Tensor, grad_input: Tensor, grad_position: Tensor, grad_weight: Tensor,
) -> None:  # fmt: skip
    index = _read_table(idx, n, k)
    gradient = at_least_float32(shaped(grad_output, "grad_output", n, 1, c))
    column = arange_like(c, index) % w_c  # Of the weights, for each channel.
    terms = gradient * shaped(weight, "weight", n, k, w_c).index_select(2, column)
    _add_rows(grad_input, "grad_input", index, terms)
    fill(grad_position, "grad_position", terms, add=True)
    grouped = select_rows(_read_rows(input, "input", c), index)
    products = gradient * (grouped + shaped(position, "position", n, k, c))
    total = products.new_zeros(n, k, w_c).index_add_(2, column, products)
    fill(grad_weight, "grad_weight", total, add=True)
