"""Under torch.func and in forward mode, a derivative is right or it raises."""

import pytest
import torch
from clouds import scatter
from torch import func
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

import torchsample as ts

POS, INDEX, VALUES = scatter(16), torch.arange(0, 16, 3), scatter(6, 2, 1)
GRAPH = ts.build_graph(POS, k=4)
WEIGHT = GRAPH.edge_weight + 0.05

CASES = {
    "values": (lambda v: ts.reconstruct(v.sin(), INDEX, GRAPH).square(), VALUES),
    "order 2": (lambda v: ts.reconstruct(v, INDEX, GRAPH, order=2)[:, 0], VALUES),
    "auto": (lambda v: ts.reconstruct(v, INDEX, GRAPH, order="auto"), VALUES),
    "weights": (lambda w: ts.reconstruct(VALUES, INDEX, GRAPH.with_weights(w)), WEIGHT),
    "positions": (lambda p: ts.reconstruct(VALUES, INDEX, ts.build_graph(p, k=4), order=2), POS),
    "confidence": (lambda c: ts.reconstruct(VALUES, INDEX, GRAPH, confidence=c), VALUES[:, 0]),
    "upsample": (lambda v: ts.upsample(v.sin(), POS[INDEX], POS).square(), VALUES),
    "fit": (lambda x: ts.fit_values(x, INDEX, GRAPH), POS[:, 0]),
    "series": (lambda p: ts.neumann_reconstruct(VALUES, INDEX, ts.build_graph(p, k=4), 3), POS),
    "interpolate": (lambda p: ts.interpolate(VALUES, p, POS), POS[INDEX] + 0.01),
    "pool": (lambda x: ts.nn.SamplePool(ts.nn.FPS(), "mean")(x, POS).x, POS),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("transform", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("kernels", ["numba", "torch"])
def test_jacobians_equal_those_of_autograd(name, transform, kernels):
    function, given = CASES[name]
    with ts.use_kernels(kernels):
        assert_close(transform(function)(given), jacobian(function, given), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "name", [name for name in CASES if CASES[name][1].shape[-1] != 3 or name == "pool"]
)
def test_vmap_of_grad_equals_a_loop(name):
    function, given = CASES[name]
    stack, gradient = (
        torch.stack([given, given.sqrt()]),
        func.grad(lambda t: function(t).square().sum()),
    )
    assert_close(
        func.vmap(gradient)(stack), torch.stack([gradient(t) for t in stack]), rtol=1e-5, atol=1e-6
    )


def test_vmap_over_positions_that_give_graphs_of_different_sizes_raises():
    function, given = CASES["positions"]
    other = scatter(16, 3, 5)
    assert len(ts.build_graph(other, k=4).edge_weight) != len(WEIGHT)
    with pytest.raises(RuntimeError, match="vmap cannot go over positions"):
        func.vmap(function)(torch.stack([given, other]))


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("name", ["values", "upsample", "weights", "confidence"])
def test_second_derivatives_are_right_or_refused(name, inner, outer):
    function, given = CASES[name]

    def loss(t):
        return function(t).square().sum()

    if name in ("weights", "confidence"):
        with pytest.raises(NotImplementedError, match="second derivative"):
            outer(inner(loss))(given)
    else:
        assert_close(outer(inner(loss))(given), hessian(loss, given), rtol=1e-5, atol=1e-6)


def test_an_exported_program_refuses_forward_mode():
    class Layer(torch.nn.Module):
        def forward(self, values, pos):
            return ts.upsample(values, pos[::3], pos)

    module = torch.export.export(Layer(), (VALUES, POS)).module()
    with pytest.raises(NotImplementedError, match="forward-mode"):
        func.jvp(lambda v: module(v, POS), (VALUES,), (VALUES,))
