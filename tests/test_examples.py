import os
import re
import subprocess
import sys

import pytest
from clouds import DATA, ROOT, needs_data

pytestmark = pytest.mark.slow


def output(*words, **environment):
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        cwd=ROOT / "examples",
        env={**os.environ, **environment},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


def test_quickstart():
    quality = numbers(r"([\d.]+) dB", output("quickstart.py"))
    assert len(quality) == 4 and min(quality) > 25


def test_all_segmentation_networks_learn():
    scores = numbers(r"mIoU ([\d.]+)", output("segmentation.py", "--epochs", 5, "--seeds", 1))
    assert len(scores) == 4 and min(scores) > 0.8


@needs_data
def test_segmentation_reads_a_folder():
    text = output("segmentation.py", "--data", DATA / "segmentation", "--epochs", 1, "--seeds", 1)
    assert min(numbers(r"mIoU ([\d.]+)", text)) > 0.3


def test_pointnet2_learns_with_each_sampler():
    scores = numbers(r"accuracy ([\d.]+)", output("pointnet2.py", "--steps", 40))
    assert len(scores) == 3 and min(scores) > 0.8


@pytest.mark.parametrize(
    ("example", "rows", "margin"), [("label_scenes.py", 6, 0.1), ("learn_weights.py", 5, 2.0)]
)
def test_the_guided_layer_beats_upsample(tmp_path, example, rows, margin):
    text = output(example, "--steps", 12, "--seeds", 1, "--picture", tmp_path / "a.png")
    scores = numbers(r"(?m)^\| [^|]+ \| (\S+) ±", text)
    _, upsampled, _, *learned = scores
    assert len(scores) == rows and min(learned) > upsampled + margin
    assert (tmp_path / "a.png").exists()


def test_learned_points_beat_coverage(tmp_path):
    text = output("learn_points.py", "--steps", 150, "--picture", tmp_path / "a.png")
    covered, _, learned = numbers(r"([\d.]+) dB", text)
    assert learned > covered + 2 and (tmp_path / "a.png").exists()


def test_two_ranks_stay_in_step(tmp_path):
    # They meet through files, because torch's own store would listen on every interface.
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node", 2, "--local-addr", "127.0.0.1"]
    launcher += ["--rdzv-backend", "c10d", "--rdzv-conf", "store_type=file"]
    launcher += ["--rdzv-endpoint", tmp_path / "agents"]
    script = ["segmentation_ddp.py", "--epochs", 8, "--init-method", (tmp_path / "ranks").as_uri()]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    text = output(
        *launcher, *script, GLOO_SOCKET_IFNAME=loopback, TORCH_DISABLE_SHARE_RDZV_TCP_STORE="1"
    )
    assert "in step: True" in text and numbers(r"2 ranks: mIoU ([\d.]+)", text)[0] > 0.8
