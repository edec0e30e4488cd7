"""Searches in many dimensions are exact, and their distances have the right derivatives."""

import pytest
import torch
from clouds import seeded
from compat.twins import allow_plain_torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torchsample as ts


def noise(count, dims, seed=0):
    return torch.randn(count, dims, generator=seeded(seed))


FEATURES = {
    "noise": lambda: noise(450, 64),
    "a surface far from zero": lambda: (noise(450, 2) @ noise(2, 33, 1)).relu() + 1000,
    "ties": lambda: noise(450, 24).round(),
    "ties in float32 alone": lambda: torch.eye(30).repeat(15, 1) + 1e-8 * noise(450, 30),
    "a crowd": lambda: noise(450, 16) * (torch.arange(450) % 2)[:, None],
    "squares that underflow": lambda: noise(450, 16) * 1e-23,
    "squares that overflow": lambda: noise(450, 16) * 1e19,
    "float64": lambda: noise(450, 16).double() * 1e-9 + 1,
}


def rank(x, y, batch_x, batch_y, k, skip_self=False):
    squares = sum(
        (a[:, None] - b).square() for a, b in zip(y.double().T, x.double().T, strict=True)
    )
    squares[batch_y[:, None] != batch_x] = torch.inf
    if skip_self:
        squares.fill_diagonal_(torch.inf)
    squares, index = squares.sort(stable=True)
    return index.masked_fill(squares.isinf(), -1)[:, :k]


@pytest.mark.parametrize("name", FEATURES)
@pytest.mark.parametrize("k", [1, 16])
def test_the_neighbours_are_those_of_brute_force(device, name, k):
    x = FEATURES[name]()
    allow_plain_torch(x.shape[1])
    batch = torch.repeat_interleave(torch.tensor([403, 1, 0, 5, 41]))
    y, batch_y = x.flip(0)[:90], torch.arange(90) % 5
    index, _ = ts.knn_table(x.to(device), y.to(device), k, batch.to(device), batch_y.to(device))
    assert torch.equal(index.cpu(), rank(x, y, batch, batch_y, k))
    expected = rank(x, x, batch, batch, k, skip_self=True)
    edges = ts.knn_graph(x.to(device), k, batch.to(device))
    assert torch.equal(edges[0].cpu(), expected[expected >= 0])


def test_the_distances_and_their_first_two_derivatives():
    x, y = (noise(count, 128, count).double().requires_grad_() for count in (50, 140))
    index, squares = ts.knn_table(x, y, 16)
    outcomes = []
    for result in (squares, (x[index] - y[:, None]).square().sum(2)):
        first = torch.autograd.grad(result.sqrt().sum(), (x, y), create_graph=True)
        second = torch.autograd.grad(sum(one.square().sum() for one in first), (x, y))
        outcomes.append((result, first, second))
    assert_close(*outcomes)


@pytest.mark.parametrize("seed", range(12))
def test_any_sizes_give_the_neighbours_of_brute_force(seed):
    generator = seeded(seed)
    dims, k = (16, 17, 64, 130)[seed % 4], (2, 20, 128)[seed % 3]
    batch = torch.repeat_interleave(torch.randint(4 * k + 40, (4,), generator=generator))
    x = noise(len(batch), 3, seed) @ noise(3, dims, seed + 1)
    x = x[torch.randint(len(x), (len(x),), generator=generator)]  # Some points repeat.
    index, _ = ts.knn_table(x, x, k, batch, batch)
    assert torch.equal(index, rank(x, x, batch, batch, k))


def test_the_gradient_is_that_of_the_points_at_the_time_of_the_call():
    x = noise(30, 16).requires_grad_()
    y = noise(5, 16, 1)
    index, squares = ts.knn_table(x, y, 3)
    (expected,) = torch.autograd.grad((x[index] - y[:, None]).square().sum(), x)
    y.zero_()
    assert_close(torch.autograd.grad(squares.sum(), x)[0], expected)


def test_a_vectorised_jacobian_is_that_of_the_function_transforms():
    def measure(x):
        return ts.knn_table(x, x, 3)[1]

    x = noise(10, 16)
    jacobian = torch.autograd.functional.jacobian(measure, x, vectorize=True)
    assert_close(jacobian, torch.func.jacrev(measure)(x))


def test_a_recorded_program_follows_new_points():
    """``make_fx`` would store the result of a kernel as a constant, but for its operation."""
    program = make_fx(lambda x: ts.knn_table(x, x, 3)[1])(noise(20, 16))
    x = noise(20, 16, 1).requires_grad_()
    outcomes = [
        (result, torch.autograd.grad(result.sum(), x))
        for result in (program(x), ts.knn_table(x, x, 3)[1])
    ]
    assert_close(*outcomes)


def test_a_recorded_program_refuses_points_of_another_kind():
    x = noise(9, 17)
    program = make_fx(lambda x, y: ts.knn_table(x, y, 3)[1])(x, noise(4, 17))
    with pytest.raises(ValueError, match=r"\(M, D\)"):
        program(x, noise(4, 2))
    with pytest.raises(TypeError, match="both float32"):
        program(x, noise(4, 17).double())


@pytest.mark.parametrize("index", [[[0], [1]], [[-1]], [[4]], [0]])
def test_the_distances_refuse_a_table_that_does_not_fit(index):
    with pytest.raises(ValueError, match="index"):
        torch.ops.torchsample.feature_distances(noise(4, 8), noise(1, 8), torch.tensor(index))


def test_one_huge_cloud_among_ordinary_ones_is_still_exact():
    batch = torch.arange(120) // 40
    x = noise(120, 16) * torch.tensor([1, 1e19, 1])[batch, None]
    index, _ = ts.knn_table(x, x, 5, batch, batch)
    assert torch.equal(index, rank(x, x, batch, batch, 5))
