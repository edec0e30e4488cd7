import fcntl
import json
import os
import pty
import signal
import struct
import subprocess
import sys
import termios
from pathlib import Path

import pytest
import torch
from clouds import paint, scene, shell
from PIL import Image

import torchsample as ts
from torchsample.pipeline.names import METHODS


@pytest.fixture(autouse=True)
def _files(run):
    ts.io.write("in.ply", scene())
    ts.io.write("bare.ply", ts.PointCloud(scene().pos))
    Path("cut.ply").write_bytes(Path("in.ply").read_bytes()[:-9])
    Path("other.ply").write_text("not a cloud")


def test_evaluate_reports_what_the_library_gives(run):
    status, out, err = run("evaluate", "in.ply", "--method", "rabs", "--weights", "paper", "--json")
    result, cloud = json.loads(out), scene()
    graph = ts.build_graph(cloud.pos, weights="paper")
    index = ts.rabs(cloud.pos, graph=graph)
    rebuilt = ts.reconstruct(cloud.color[index], index, graph)
    assert (status, err, result["points"], result["samples"]) == (0, [], 3000, 750)
    assert result["psnr_rgb"] == pytest.approx(float(ts.psnr(rebuilt, cloud.color)), abs=1e-3)
    luma = (ts.rgb_to_yuv(color)[:, 0] for color in (rebuilt, cloud.color))
    assert result["psnr_y"] == pytest.approx(float(ts.psnr(*luma)), abs=1e-3)
    assert {"read", "graph", "sample", "reconstruct", "total"} <= set(result["seconds"])


def test_evaluate_prints_one_table_and_draws(run):
    pictures = "--picture", "a.png", "--plot", "b.png"
    status, out, _ = run("evaluate", "--method", *METHODS, "--ratio", 0.1, 0.3, "in.ply", *pictures)
    names = [line.split()[0] for line in out.splitlines()[2:]]
    assert status == 0 and names == [*METHODS, "FPS+3NN", "coverage+upsample"] * 2
    assert all(len(Image.open(name).getcolors(10**7)) > 100 for name in ("a.png", "b.png"))


def test_evaluate_beats_either_order_and_fitting_helps(run):
    def quality(*options):
        return json.loads(run("evaluate", "in.ply", "--json", "--no-compare", *options)[1])[
            "psnr_rgb"
        ]

    assert quality("--fit") > quality() >= max(quality("--order", 1), quality("--order", 2))
    assert quality("--ratio", 1) is None


@pytest.mark.parametrize(("name", "key"), [("label", "agreement"), ("Intensity", "psnr")])
def test_evaluate_takes_other_attributes(run, name, key):
    result = json.loads(
        run("evaluate", "in.ply", "--attribute", name, "--json", "--picture", "a.png")[1]
    )
    assert (
        result[key][name.lower()] > 0.95 and result["psnr_rgb"] is None and Path("a.png").exists()
    )


def test_demo(run):
    status, out, _ = run("demo", "--points", 5000)
    assert status == 0 and "5000 points" in out and Image.open("demo.png").width > 1000
    usual, ours = json.loads(run("demo", "--points", 500, "--json")[1])["mesh_errors"].values()
    assert ours < 0.05 < 0.3 < usual


def test_info(run):
    facts = json.loads(run("info", "in.ply", "--json")[1])
    kinds = {name: field["kind"][:3] for name, field in facts["attributes"].items()}
    assert kinds == {"label": "cat", "intensity": "con", "height": "con", "gps_time": "tim"}
    run("sample", "in.ply", "s.ply")
    assert "points: 750" in run("info", "s.ply")[1] and "samples file" in run("info", "s.ply")[1]


def test_encode_and_decode(run):
    pos = shell(12) / 4
    ts.io.write("ball.ply", ts.PointCloud(pos, paint(pos)))
    assert "--voxel-size" in run("encode", "ball.ply", "a.tsc")[2][0]
    assert run("encode", "ball.ply", "a.tsc", "--step", 4, "--voxel-size", 0.25)[0] == 0
    assert run("decode", "a.tsc", "ball.ply", "out.pcd")[0] == 0
    assert torch.equal(
        ts.io.read("out.pcd").color.byte(), ts.codec.decode(Path("a.tsc").read_bytes(), pos)
    )
    assert "mode: best" in run("info", "a.tsc")[1]
    assert "not the geometry" in run("decode", "a.tsc", "in.ply", "wrong.ply")[2][0]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("evaluate missing.ply", "missing.ply: No such file"),
        ("evaluate cut.ply", "truncated"),
        ("evaluate other.ply", "not a PLY"),
        ("evaluate bare.ply", "no colour or other attribute"),
        ("evaluate .", "not a regular file"),
        ("evaluate in.ply --ratio 2", "--ratio"),
        ("evaluate in.ply --ratio nan", "--ratio"),
        ("evaluate in.ply --method best", "--method"),
        ("evaluate in.ply --attribute nope", "no field 'nope'"),
        ("evaluate in.ply --picture in.ply", "picture"),
        ("demo --picture no/a.png", "folder does not exist"),
        ("sample in.ply out.ply --ratio 0.1 --count 4", "not allowed"),
        ("sample in.ply out.ply --memory lots", "--memory"),
        ("sample in.ply out.las", "must end in .ply"),
        ("sample in.ply ./in.ply", "never overwritten"),
        ("sample . .", "never overwritten"),
        ("sample in.ply bare.ply out.ply", "must be a folder"),
        ("sample bare.ply out.ply", "no colour or other attribute"),
        ("reconstruct in.ply bare.ply out.ply", "not a samples file"),
        ("reconstruct in.ply bare.ply out.obj", "not written"),
        ("reconstruct in.ply bare.ply bare.ply", "never overwritten"),
        ("encode bare.ply out.tsc", "no colour"),
        ("decode in.ply bare.ply out.ply", "not a torchsample colour stream"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(run, line, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = run(*line.split())
    assert status != 0 and out == "" and len(err) == 1 and cause in err[0]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_terminal_gets_a_progress_bar_and_ctrl_c_ends_the_work():
    ts.io.write("big.ply", scene(300_000))
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    words = ["sample", "big.ply", "out.ply", "--method", "rags", "--ratio", "0.05"]
    process = subprocess.Popen(
        [sys.executable, "-m", "torchsample", *words],
        stderr=terminal,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(terminal)
    seen = b""
    while b"samples " not in seen:
        seen += os.read(screen, 4096)
    process.send_signal(signal.SIGINT)
    while b"interrupted" not in seen:
        seen += os.read(screen, 4096)
    assert process.wait(60) == 130 and b"% |" in seen and b"Traceback" not in seen
    assert not list(Path().glob("*out.ply*"))
