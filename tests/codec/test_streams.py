import hashlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from clouds import paint, scatter, seeded, shell

import torchsample as ts
from torchsample.codec import stream

GOLDEN = Path(__file__).with_name("golden")


@pytest.fixture(params=stream.MODES)
def mode(request):
    return request.param


def golden_geometry():
    """A shell that crosses blocks, made in integers."""
    cells = torch.cartesian_prod(*[torch.arange(-20, 21)] * 3)
    return cells[(cells.square().sum(1) - 361).abs() < 20] + 60


def digest(colours):
    return hashlib.sha256(colours.numpy().tobytes()).hexdigest()[:16]


def test_streams_of_version_1_decode_as_ever(mode, threads):
    (path,) = GOLDEN.glob(f"v1-{mode}-*.tsc")
    for count in (1, 3):
        threads(count)
        assert (
            digest(ts.codec.decode(path.read_bytes(), golden_geometry())) == path.stem.split("-")[2]
        )


@pytest.mark.slow
def test_streams_decode_on_a_processor_without_fused_operations(tmp_path):
    torch.save(golden_geometry(), tmp_path / "pos.pt")
    script = (
        "import sys, torch, torchsample as ts\n"
        "for p in sys.argv[2:]: ts.codec.decode(open(p, 'rb').read(), torch.load(sys.argv[1]))"
    )
    plain = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    command = [sys.executable, "-c", script, tmp_path / "pos.pt", *GOLDEN.iterdir()]
    # Decoding checks the checksums of the sample set and of the colours.
    assert subprocess.run(command, env={**os.environ, **plain}).returncode == 0


def test_finer_steps_cost_more_and_give_more(mode):
    pos = shell(24)
    color = paint(pos)
    streams = [ts.codec.encode(pos, color, step=step, mode=mode) for step in (64, 16, 2)]
    quality = [ts.psnr(ts.codec.decode(data, pos), color) for data in streams]
    assert len(streams[0]) < len(streams[1]) < len(streams[2])
    assert 25 < quality[0] < quality[1] < quality[2] and quality[2] > 40


def test_best_beats_full():
    pos = shell(30)
    color = paint(pos)
    best, full = (ts.codec.encode(pos, color, step=16, mode=mode) for mode in ("best", "full"))
    assert len(best) < 0.7 * len(full)
    assert ts.psnr(ts.codec.decode(best, pos), color) > ts.psnr(ts.codec.decode(full, pos), color)


def test_the_order_of_the_points_is_the_callers(mode):
    pos = shell(10)
    color, order = paint(pos), torch.randperm(len(pos), generator=seeded(1))
    data = ts.codec.encode(pos, color.byte(), step=8, mode=mode)
    assert data == ts.codec.encode(pos[order].long(), color[order], step=8, mode=mode)
    decoded = ts.codec.decode(data, pos)
    assert decoded.dtype == torch.uint8 and torch.equal(
        ts.codec.decode(data, pos[order]), decoded[order]
    )


@pytest.mark.parametrize("count", [0, 1, 2, 5, 400])
@pytest.mark.parametrize(("scale", "shift"), [(3, 0), (40, -20), (2e6, 1e9)])
def test_small_sparse_and_repeated_geometry(mode, count, scale, shift):
    pos = (scatter(count) * scale).floor() + shift
    color = (pos * 37 % 200).byte()
    decoded = ts.codec.decode(ts.codec.encode(pos, color, step=1 / 16, ratio=1, mode=mode), pos)
    assert torch.equal(decoded, color)
    for ratio in (0.25, 1e-9):
        data = ts.codec.encode(pos, color, step=4096, ratio=ratio, mode=mode)
        assert ts.codec.decode(data, pos).shape == (count, 3)


def test_geometry_off_the_grid_needs_a_voxel_size():
    pos, color = (
        torch.tensor([[0.1, 0, 0], [0.2, 0, 0], [0.9, 0, 0]]),
        torch.tensor([[10], [30], [200]]).expand(3, 3),
    )
    with pytest.raises(ValueError, match="voxel_size"):
        ts.codec.encode(pos, color, step=1)
    data = ts.codec.encode(pos, color, step=0.25, voxel_size=0.5)
    assert ts.codec.decode(data, pos)[:, 0].tolist() == [20, 20, 200]
    with pytest.raises(ValueError, match="larger voxel_size"):
        ts.codec.encode(pos, color, step=1, voxel_size=1e-9)


def test_damage_and_wrong_geometry_are_refused(mode):
    pos = shell(6)
    data = ts.codec.encode(pos, paint(pos), step=16, mode=mode)
    for place in range(len(data)):
        with pytest.raises(ValueError, match="truncated"):
            ts.codec.decode(data[:place], pos)
        with pytest.raises(ValueError, match="stream"):
            ts.codec.decode(data[:place] + bytes([data[place] ^ 16]) + data[place + 1 :], pos)
    with pytest.raises(ValueError, match="version 2, and needs a newer"):
        ts.codec.decode(data[:4] + b"\2" + data[5:], pos)
    for other in (pos[1:], pos + 1, pos - 64, pos * 0.3):
        with pytest.raises(ValueError, match="not the geometry"):
            ts.codec.decode(data, other)


def test_nonsense_under_a_right_checksum_gives_no_colours(mode):
    pos, rng = shell(6), np.random.default_rng(0)
    header, payload = stream.unpack(ts.codec.encode(pos, paint(pos), step=16, mode=mode))
    for nonsense in (
        b"",
        bytes(500),
        b"\xff" * 500,
        *(payload[:n] + rng.bytes(300) for n in range(40)),
    ):
        with pytest.raises(ValueError, match="corrupt"):
            ts.codec.decode(stream.pack(header, nonsense), pos)


@pytest.mark.parametrize(
    "change",
    [
        {"step": 0},
        {"step": 1e9},
        {"mode": "x"},
        {"ratio": 2},
        {"voxel_size": -1},
        {"pos": torch.zeros(4, 2)},
        {"pos": torch.ones(4, 3) / 0},
        {"color": torch.zeros(3, 3)},
        {"color": torch.full((4, 3), 256)},
    ],
)
def test_bad_input_is_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        ts.codec.encode(
            **{"pos": torch.zeros(4, 3), "color": torch.zeros(4, 3), "step": 8, **change}
        )


def test_narrow_types_give_the_stream_of_wide_ones(mode):
    pos = shell(6)
    color = paint(pos)
    expected = ts.codec.encode(pos, color, step=200.0, ratio=0.25, voxel_size=2.0, mode=mode)
    options = {"step": np.uint8(200), "ratio": np.float16(0.25), "voxel_size": np.int8(2)}
    for dtype in (torch.uint8, torch.int16, torch.float16, torch.bfloat16):
        assert ts.codec.encode(pos.to(dtype), color.to(dtype), mode=mode, **options) == expected
