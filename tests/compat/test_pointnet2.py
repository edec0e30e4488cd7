"""pointnet2_ops and its relatives against brute force."""

import pickle
from functools import partial

import pytest
import torch
from compat import twins
from compat.twins import SEEDS, check, columns, draw, draw_index, draw_points, draw_sizes, squares
from torch.testing import assert_close

from torchsample.compat import pointnet2, pointnet2_cuda
from torchsample.compat import pointnet2_batch_cuda as batch_cuda
from torchsample.compat.pointnet2_ops import _ext
from torchsample.compat.pointnet2_ops import pointnet2_modules as modules
from torchsample.compat.pointnet2_ops import pointnet2_utils as utils


def sample(xyz, count, skip=1e-3):
    return torch.stack([twins.farthest(p, count, p.square().sum(1) > skip) for p in xyz]).int()


def ball(radius, k, xyz, new_xyz):
    pairs = zip(new_xyz, xyz, strict=True)
    index = torch.stack([twins.in_ball(squares(*pair), radius, k) for pair in pairs])
    return index.where(index >= 0, index[..., :1]).clamp(min=0).int()


def three_nn(unknown, known):
    tables = [squares(*pair) for pair in zip(unknown.detach(), known.detach(), strict=True)]
    index = torch.stack([twins.nearest(table, 3) for table in tables])
    found = [twins.values_at(*pair, torch.inf) for pair in zip(tables, index, strict=True)]
    return torch.stack(found).sqrt(), index.clamp(min=0).int()


def interpolate(features, index, weight):
    return (columns(features, index) * (weight.detach() + 0 * weight)[:, None]).sum(3)


def group(radius, k, xyz, new_xyz, features):
    index = ball(radius, k, xyz, new_xyz)
    return torch.cat([columns(xyz.mT, index) - new_xyz.mT[..., None], columns(features, index)], 1)


@pytest.mark.parametrize("seed", SEEDS)
def test_searches_and_samples(device, seed):
    b, n, m = draw_sizes(seed)
    xyz, new_xyz = draw_points(b, n, 3, seed=seed), 2 * draw_points(b, m, 3, seed=seed)
    xyz[:, seed % 3 :: 4] /= 32  # Near the origin.
    for count in (m, n + 3):
        check(utils.furthest_point_sample, sample, device, xyz, count)
    for radius, k in ((0.0, 4), (0.5, 4), (0.9, 64), (torch.inf, 128)):
        check(utils.ball_query, ball, device, radius, k, xyz, new_xyz)
    check(utils.three_nn, three_nn, device, new_xyz, xyz, differentiable=(0, 1))


@pytest.mark.parametrize("seed", SEEDS)
def test_gathers(device, seed):
    b, n, m = draw_sizes(seed)
    features, index = draw(b, 5, n, seed=seed), draw_index(n, b, m, 3, seed=seed)
    check(utils.gather_operation, columns, device, features, index[..., 0], differentiable=[0])
    check(utils.grouping_operation, columns, device, features, index, differentiable=[0])
    arguments = features, index, draw(b, m, 3)
    check(utils.three_interpolate, interpolate, device, *arguments, differentiable=(0, 2))
    arguments = draw_points(b, n, 3, seed=seed), draw_points(b, m, 3), features
    twin = partial(group, 0.5, 4)
    check(utils.QueryAndGroup(0.5, 4), twin, device, *arguments, differentiable=(0, 1, 2))


@pytest.mark.parametrize("radius", [0.1, 0.3, 0.7, 0.9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_point_at_the_radius_is_outside(radius, dtype):
    edge = torch.tensor(radius, dtype=dtype)
    xyz = torch.zeros(1, 2, 3, dtype=dtype)
    xyz[0, :, 0] = torch.stack([edge, edge.nextafter(0 * edge)])
    assert utils.ball_query(radius, 2, xyz, torch.zeros(1, 1, 3)).tolist() == [[[1, 1]]]


def test_empty_batches_and_clouds(device):
    some, none = torch.ones(2, 4, 3, device=device), torch.ones(2, 0, 3, device=device)
    assert utils.furthest_point_sample(some[:0], 3).shape == (0, 3)
    assert utils.ball_query(1.0, 4, some[:0], some[:0]).shape == (0, 4, 4)
    assert utils.ball_query(1.0, 4, none, some).tolist() == [[[0] * 4] * 4] * 2
    assert utils.three_nn(some, none)[0].isinf().all()
    with pytest.raises(ValueError, match="xyz must have points"):
        utils.furthest_point_sample(none, 1)


def test_bad_input_is_refused():
    xyz, features = draw(2, 9, 3), draw(2, 4, 9)
    with pytest.raises(ValueError, match=r"xyz must have shape \(B, N, 3\)"):
        utils.furthest_point_sample(xyz.mT, 2)
    with pytest.raises(ValueError, match="idx must have shape"):
        utils.gather_operation(features, draw_index(9, 1, 5))
    with pytest.raises(ValueError, match="finite"):
        utils.ball_query(0.1, 4, xyz / 0, xyz)
    for outside in (-1, 9):
        with pytest.raises(RuntimeError, match="out of bounds"):
            utils.grouping_operation(features, torch.full((2, 1, 1), outside))


def test_results_can_be_viewed_and_edited_in_place(device):
    def model(grouping, features, index):
        grouped = grouping(features, index)
        grouped -= 1
        grouped *= 2
        return grouped.view(-1)

    class Vendored(torch.autograd.Function):
        @staticmethod
        def forward(ctx, features, index):
            ctx.index = index
            return _ext.group_points(features, index)

        @staticmethod
        def backward(ctx, gradient):
            return _ext.group_points_grad(gradient, ctx.index, 9), None

    arguments = draw(2, 9, 4).mT, draw_index(9, 2, 5, 3)
    for grouping in (utils.GroupingOperation.apply, Vendored.apply):
        ours, twin = partial(model, grouping), partial(model, columns)
        check(ours, twin, device, *arguments, differentiable=[0])


def test_a_gather_keeps_and_makes_nothing_larger_than_its_result():
    features, index = draw(1, 8, 2000).requires_grad_(), draw_index(2000, 1, 500, 3)
    with torch.profiler.profile(profile_memory=True) as profile:
        utils.grouping_operation(features, index).sum().backward()
        utils.three_interpolate(features, index, draw(1, 500, 3)).sum().backward()
    assert max(event.self_cpu_memory_usage for event in profile.events()) == features.nbytes


def test_the_groupers_options():
    xyz, features = draw(2, 9, 3), draw(2, 4, 9)
    whole = group(1.0, 4, xyz, xyz, features)
    assert_close(utils.QueryAndGroup(1.0, 4)(xyz, xyz), whole[:, :3])
    assert_close(utils.QueryAndGroup(1.0, 4, use_xyz=False)(xyz, xyz, features), whole[:, 3:])
    whole = torch.cat([xyz.mT, features], 1)[:, :, None]
    assert_close(utils.GroupAll()(xyz, None, features), whole)
    assert_close(utils.GroupAll()(xyz, None), whole[:, :3])
    assert_close(utils.GroupAll(use_xyz=False)(xyz, None, features), whole[:, 3:])


def test_the_layers_have_the_names_and_shapes_of_checkpoints():
    widths = [2, 5, 6]
    down = modules.PointnetSAModuleMSG(4, [0.1, 0.2], [4, 4], [widths, widths], bn=False)
    shapes = {name: tuple(value.shape[:2]) for name, value in down.state_dict().items()}
    assert widths == [8, 5, 6] and shapes == {
        "mlps.0.0.weight": (5, 5), "mlps.0.0.bias": (5,),
        "mlps.0.2.weight": (6, 5), "mlps.0.2.bias": (6,),
        "mlps.1.0.weight": (5, 8), "mlps.1.0.bias": (5,),
        "mlps.1.2.weight": (6, 5), "mlps.1.2.bias": (6,),
    }  # fmt: skip
    names = [name for name, _ in modules.PointnetFPModule([3, 4, 5]).named_parameters()]
    assert names == [
        f"mlp.{n}" for n in ["0.weight", "1.weight", "1.bias", "3.weight", "4.weight", "4.bias"]
    ]


def test_the_layers():
    torch.manual_seed(0)
    down = modules.PointnetSAModuleMSG(8, [0.3, 0.6], [4, 16], [[2, 6], [2, 5, 4]])
    top = modules.PointnetSAModule(mlp=[10, 7])
    broadcast, up = modules.PointnetFPModule([17, 6]), modules.PointnetFPModule([8, 3])

    def network(xyz, features):
        centres, pooled = pickle.loads(pickle.dumps(down))(xyz, features)
        nothing, summary = top(centres, pooled)
        return up(xyz, centres, features, broadcast(centres, nothing, pooled, summary))

    def twin(xyz, features):
        centres = columns(xyz.mT, sample(xyz.detach(), 8)).mT
        groups = [group(r, k, xyz, centres, features) for r, k in ((0.3, 4), (0.6, 16))]
        pooled = torch.cat([down.mlps[n](groups[n]).amax(3) for n in (0, 1)], 1)
        summary = top.mlps[0](torch.cat([centres.mT, pooled], 1)[:, :, None]).amax(3)
        known = broadcast.mlp(torch.cat([summary.expand(-1, -1, 8), pooled], 1)[..., None])
        distance, index = three_nn(xyz, centres)
        weight = torch.nn.functional.normalize(1 / (distance + 1e-8), p=1, dim=2)
        joined = torch.cat([interpolate(known[..., 0], index, weight), features], 1)
        return up.mlp(joined[..., None])[..., 0]

    xyz, features = draw_points(3, 40, 3), draw(3, 2, 40)
    check(network, twin, "cpu", xyz, features, differentiable=(0, 1))
    with torch.autocast("cpu", torch.bfloat16):
        narrow = network(xyz, features.requires_grad_())
        assert_close(narrow, twin(xyz, features), rtol=0.1, atol=0.1)
    narrow.sum().backward()
    assert features.grad.isfinite().all()


def filling(wrapper, sizes, *outputs):
    """Call a wrapper with outputs of the given shapes and types, which begin as ones."""

    def call(*tensors):
        made = [tensors[0].new_ones(shape, dtype=dtype) for shape, dtype in outputs]
        wrapper(*sizes, *tensors, *made)
        return made

    return call


def one_plus_gradient(function, shape):
    def gradient(grad_out, *arguments):
        features = torch.zeros(shape, requires_grad=True)
        return 1 + torch.autograd.grad(function(features, *arguments), features, grad_out)[0]

    return gradient


@pytest.mark.parametrize(
    ("seed", "module"), [(0, batch_cuda), (3, batch_cuda), (5, pointnet2_cuda)]
)
def test_the_wrappers_of_openpoints(device, seed, module):
    assert module.farthest_point_sampling_wrapper is module.furthest_point_sampling_wrapper
    (b, n, m), c, f32, i32 = draw_sizes(seed), 5, torch.float32, torch.int32
    xyz, new_xyz = draw_points(b, n, 3, seed=seed) / 64, draw_points(b, m, 3) / 32
    features, index, weight = draw(b, c, n), draw_index(n, b, m, 3), draw(b, m, 3)

    def compare(name, sizes, outputs, twin, *tensors):
        wrapper = getattr(module, f"{name}_wrapper")
        check(filling(wrapper, sizes, *outputs), twin, device, *tensors)

    def three_squares(unknown, known):
        distance, index = three_nn(unknown, known)
        return distance.square(), index

    compare(
        "furthest_point_sampling", (b, n, m), [((b, m), i32)],
        lambda xyz, _: sample(xyz, m, skip=-1), xyz, torch.full((b, n), 1e10),
    )  # fmt: skip
    compare(
        "ball_query", (b, n, m, 0.01, 4), [((b, m, 4), i32)],
        lambda new_xyz, xyz: ball(0.01, 4, xyz, new_xyz), new_xyz, xyz,
    )  # fmt: skip
    outputs = [((b, m, 3), f32), ((b, m, 3), i32)]
    compare("three_nn", (b, m, n), outputs, three_squares, 32 * new_xyz, 64 * xyz)
    for name, sizes, grad_sizes, shape, twin, tensors in (
        ("gather_points", (b, c, n, m), (b, c, n, m), (b, c, m), columns, [index[..., 0]]),
        ("group_points", (b, c, n, m, 3), (b, c, n, m, 3), (b, c, m, 3), columns, [index]),
        ("three_interpolate", (b, c, n, m), (b, c, m, n), (b, c, m), interpolate, [index, weight]),
    ):
        compare(name, sizes, [(shape, f32)], twin, features, *tensors)
        adjoint = one_plus_gradient(twin, (b, c, n))
        compare(f"{name}_grad", grad_sizes, [((b, c, n), f32)], adjoint, draw(*shape), *tensors)


def test_a_wrapper_refuses_an_output_of_another_size():
    with pytest.raises(ValueError, match=r"out must have shape \(1, 4\)"):
        batch_cuda.furthest_point_sampling_wrapper(1, 9, 4, draw(1, 9, 3), None, draw_index(1, 3))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_extension_of_votenet_and_graspnet(device, seed):
    b, n, m = draw_sizes(seed)
    xyz, new_xyz = draw_points(b, n, 3, seed=seed), draw_points(b, m, 3, seed=seed)
    check(pointnet2._ext.furthest_point_sampling, sample, device, xyz, m)
    rot = 2 * draw_points(b, m, 9, seed=1)  # No rotations, and with hits on the surface.
    for extent in ((0.5, -0.5, 1.0, 4), (0.75, -0.25, 0.5, 64), (0.0, -1.0, 1.0, 2)):
        check(pointnet2._ext.cylinder_query, twins.cylinder, device, new_xyz, xyz, rot, *extent)
    assert {name for name in vars(_ext) if "points" in name} <= set(pointnet2._ext.__all__)
