"""The compiled FPS gives the CPU's picks in the CPU's order, by each of its methods."""

import pytest
import torch
from clouds import AWKWARD, grid, ragged, scatter, seeded, sheet

import torchsample as ts
from torchsample._kernels.triton.farthest import dispatch, rounds
from torchsample.sampling import inputs

CLOUDS = {
    **{name: AWKWARD[name] for name in ("crowd", "all equal", "one point", "far outliers")},
    "map coordinates": lambda: sheet(600).double() + 1e7,
    "lattice": lambda: grid(7, 7, 6),
    "ties that float32 cannot break": lambda: grid(7, 7, 6) + scatter(294) * 1e-12,
    "a few twins": lambda: torch.cat([scatter(280), scatter(280)[:20] + 1e-13]),
    "underflow": lambda: torch.cat([scatter(99) * 1e-161, scatter(1)]),
    "huge": lambda: scatter(100) * 1e149,
}


@pytest.fixture(params=["registers", "rounds", "sequence"])
def method(request, monkeypatch):
    """Sends even small clouds to a method."""
    if request.param != "registers":
        monkeypatch.setattr(dispatch, "MAX_RESIDENT", 0)
    if request.param == "sequence":
        monkeypatch.setattr(rounds, "_plan_rounds", lambda count: min(count - 1, 5))


def assert_same(device, *tensors, **options):
    found = ts.fps(*(tensor.to(device) for tensor in tensors), **options)
    assert found.tolist() == ts.fps(*tensors, **options).tolist()


def count_launches(gpu, name):
    return sum(name in launch.name for launch in gpu.launches)


@pytest.mark.parametrize("name", CLOUDS)
def test_awkward_clouds(gpu, method, name):
    assert_same(gpu.device, CLOUDS[name]().double(), ratio=0.6)


@pytest.mark.parametrize("options", [{"ratio": 1.0}, {"start": [7, 0, 0, 0, 255]}], ids=str)
def test_a_ragged_batch_with_empty_clouds(device, method, options):
    assert_same(device, *ragged([300, 1, 256], [0, 2, 4]), batch_size=6, **options)


@pytest.mark.parametrize("spacing", [1e-200, 0.3, 2.0, 2.0 + 1e-15, 1e200])
def test_a_spacing_is_exact(gpu, method, spacing):
    pos = torch.cat([grid(5, 5, 3).repeat(2, 1), scatter(150)])
    assert_same(gpu.device, pos, torch.arange(300) // 150, spacing=spacing)


def test_each_cloud_goes_by_its_own_size(gpu):
    pos, batch = ragged([100, 4200, 200])
    assert_same(gpu.device, pos, batch, num_samples=[30, 100, 200])
    grids = {launch.name: launch.grid[0] for launch in gpu.launches}
    assert grids["resident._pick"] == 2 and grids["rounds._pull"] == 17
    assert count_launches(gpu, "_pull") < 99 and count_launches(gpu, "finish") == 0


def test_the_work_of_the_first_rounds_is_linear(gpu):
    work = []
    for size in (8192, 65536):
        gpu.clear()
        assert_same(gpu.device, scatter(size), num_samples=4)
        launches = [launch for launch in gpu.launches if launch.name.startswith("rounds.")]
        work.append(sum(launch.instructions for launch in launches) / size)
    assert work[1] < 1.25 * work[0]


def test_clouds_of_unequal_depth_start_under_one_node(device):
    batch = (torch.arange(70_000) >= 4200).long()
    line = torch.arange(70_000.0)[:, None] * torch.ones(3)
    assert_same(device, line, batch, num_samples=3, start=[4199, 0])


def test_a_batch_of_over_a_million_points_stays_in_registers(gpu):
    gpu.seeks_races = False
    pos = scatter(257 * 4096)
    assert_same(gpu.device, pos, torch.arange(len(pos)) // 4096, num_samples=2)
    assert count_launches(gpu, "resident") == 1


def test_float32_settles_nearly_all_picks(gpu):
    work = []
    for pos in (scatter(1000), grid(10, 10, 10)):
        assert_same(gpu.device, pos)
        work.append(gpu.launches[-1].instructions)
    assert work[0] < 0.7 * work[1]


@pytest.mark.parametrize("start", [None, 3, [5, 0, 9], "on the device"], ids=str)
def test_asynchronous_calls_are_exact_and_never_wait(gpu, method, start):
    pos, batch = ragged([270, 40], [0, 2])
    given = start
    if start == "on the device":
        start = [1, 0, 2]
        given = torch.tensor(start).to(gpu.device)
    tensors = pos.to(gpu.device), batch.to(gpu.device)
    gpu.clear()
    with ts.asynchronous():
        found = ts.fps(*tensors, start=given, sizes=[270, 0, 40])
    assert gpu.waits == []
    assert found.tolist() == ts.fps(pos, batch, start=start).tolist()


def test_an_asynchronous_call_checks_its_starts(gpu):
    assert gpu.waits == []  # A real GPU skips here: a failed assertion would end its process.
    pos, batch = (tensor.to(gpu.device) for tensor in ragged([30, 40]))
    with ts.asynchronous(), pytest.raises((RuntimeError, ValueError), match="start must have"):
        ts.fps(pos, batch, start=[0], sizes=[30, 40])


def test_a_seed_on_the_device_is_not_read(gpu):
    pos, budget, seed = scatter(200), torch.tensor(9), torch.tensor(12345)
    pick = torch.ops.torchsample.farthest_points
    given_pos, given_seed = pos.to(gpu.device), seed.to(gpu.device)
    gpu.clear()
    with ts.asynchronous():
        found = pick(given_pos, None, budget, 0.0, None, given_seed, None)
    assert gpu.waits == []
    assert found.tolist() == pick(pos, None, budget, 0.0, None, seed, None).tolist()


def test_a_capture_refuses_a_seed_from_the_host(gpu, monkeypatch):
    monkeypatch.setattr(inputs, "is_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="generator must be on the device"):
        ts.fps(scatter(200).to(gpu.device), generator=seeded())


def test_new_sizes_compile_nothing(gpu, method):
    for step, sizes in enumerate([[150, 170], [16, 32], [17], [256] * 3]):
        gpu.clear()
        ts.fps(*(tensor.to(gpu.device) for tensor in ragged(sizes)), num_samples=9)
        assert step == 0 or gpu.compiled == []
