"""pointops_cuda against brute force, and against autograd."""

import pytest
import torch
from compat import twins
from compat.test_pointops import bounds, cases, make_clouds, table
from compat.twins import check, draw, draw_index

from torchsample.compat import pointops_cuda


@cases
def test_samples_and_searches(device, seed):
    def ours(xyz, offset, new_xyz, new_offset):
        m, given = len(new_xyz), (xyz, new_xyz, offset, new_offset)
        picks, near, ball = (offset.new_full(s, 7).int() for s in ((m,), (m, 4), (m, 4)))
        squares = xyz.new_ones(m, 4)
        largest = offset.diff(prepend=offset[:1] * 0).max()  # Callers pass a tensor.
        pointops_cuda.furthestsampling_cuda(
            len(offset), largest, xyz, offset, new_offset, None, picks
        )
        pointops_cuda.knnquery_cuda(m, 4, *given, near, squares)
        pointops_cuda.ballquery_cuda(m, 0.25, 4, *given, ball)
        return picks, near, squares, ball

    def twin(xyz, offset, new_xyz, new_offset):
        pairs = list(zip(bounds(offset), bounds(new_offset), strict=True))
        picks = torch.cat([a + twins.farthest(xyz[a:b], d - c) for (a, b), (c, d) in pairs])
        first = torch.cat([torch.full((d - c, 1), a) for (a, _), (c, d) in pairs])
        distances = table(xyz, offset, new_xyz, new_offset)
        near, ball = twins.nearest(distances, 4), twins.in_ball(distances, 0.25, 4)
        ball = ball.where(ball >= 0, ball[:, :1]).where(ball[:, :1] >= 0, 7)
        squares = twins.values_at(distances, near, 1e10)
        return picks.int(), near.where(near >= 0, first).int(), squares, ball.int()

    check(ours, twin, device, *make_clouds(seed))


N, K, C = 7, 4, 6
INDEX = draw_index(9, N, K)
# The sizes, a formula, its inputs, the places of those with a gradient, and those of the backward.
LAYERS = {
    "grouping": ((N, K, C), lambda x, i: x[i], [draw(9, C), INDEX], [0], "g1"),
    "interpolation": (
        (N, C, K), lambda x, i, w: (x[i] * w[..., None]).sum(1), [draw(9, C), INDEX, draw(N, K)],
        [0], "g12",
    ),
    "subtraction": (
        (N, K, C), lambda a, b, i: a[:, None] - b[i], [draw(N, C), draw(9, C, seed=1), INDEX],
        [0, 1], "2g",
    ),
    "aggregation": (
        (N, K, C, 2), lambda x, p, w, i: ((x[i] + p) * w.repeat(1, 1, 3)).sum(1),
        [draw(9, C), draw(N, K, C), draw(N, K, 2), INDEX], [0, 1, 2], "0123g",
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_fills_its_output_and_adds_its_gradients(device, name):
    sizes, formula, inputs, leaves, order = LAYERS[name]

    def ours(incoming, *inputs):
        out = torch.zeros_like(incoming)
        getattr(pointops_cuda, f"{name}_forward_cuda")(*sizes, *inputs, out)
        gradients = [torch.ones_like(inputs[place]) for place in leaves]
        given = [incoming if place == "g" else inputs[int(place)] for place in order]
        getattr(pointops_cuda, f"{name}_backward_cuda")(*sizes, *given, *gradients)
        return out, *gradients

    def twin(incoming, *inputs):
        wanted = [inputs[place].requires_grad_() for place in leaves]
        out = formula(*inputs)
        return out.detach(), *(1 + one for one in torch.autograd.grad(out, wanted, incoming))

    check(ours, twin, device, draw(*formula(*inputs).shape, seed=2), *inputs)


def test_what_would_be_out_of_bounds_is_refused():
    with pytest.raises(ValueError, match=r"output must have shape \(7, 4, 6\)"):
        pointops_cuda.grouping_forward_cuda(N, K, C, draw(9, C), INDEX, draw(N, C))
    with pytest.raises((IndexError, RuntimeError), match="out of"):
        pointops_cuda.grouping_backward_cuda(N, K, C, draw(N, K, C), INDEX, draw(2, C))
