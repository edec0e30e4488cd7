"""What has to be measured in a process of its own: memory and start-up. For Linux."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import load, luma, table, timed

import torchsample as ts

PEAK = "print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"


def python(code: str, **environment: str) -> str:
    options = {"env": {**os.environ, **environment}, "cwd": Path(__file__).parent, "text": True}
    return subprocess.check_output([sys.executable, "-c", code], **options)


def peak_bytes(code: str) -> int:
    return 1024 * int(python(f"{code}\n{PEAK}").split()[-1])


def memory_table(path: Path) -> str:
    start = f"from performance import *\npos, x = load(Path({str(path.resolve())!r}))\n"
    points = len(load(path)[0])
    rows = []
    for name, copies, code in (
        ("Importing the libraries and reading the cloud", 1, ""),
        ("`rabs`, keeping 10%", 1, "ts.rabs(pos, ratio=0.1)"),
        ("`rags`, keeping 10%", 1, "ts.rags(pos, ratio=0.1)"),
        ("Graph + coverage + order 1, keeping 25%", 1, "sample_and_rebuild(pos, x)"),
        (
            "The same on ten times the points",
            10,
            "sample_and_rebuild(*resized(pos, x, 10 * len(pos)))",
        ),
    ):
        peak = peak_bytes(start + code)
        rows.append([name, round(peak / 1e6), round(peak / points / copies)])
    return table(["Work", "Peak memory, MB", "Bytes a point"], rows)


def tiles_table(path: Path) -> str:
    rows = []
    truth = luma(load(path)[1])
    with tempfile.TemporaryDirectory() as folder:
        source = str(path.resolve())
        samples = f"{folder}/s.ply"
        rebuilt = f"{folder}/r.ply"
        for budget in ([], ["--memory", "200M"], ["--memory", "50M"]):
            calls = (
                ["sample", source, samples, *budget],
                ["reconstruct", samples, source, rebuilt, *budget],
            )
            start = "from torchsample.cli import main"
            codes = (f"{start}; assert main({[*call, '--force']}) == 0" for call in calls)
            runs = [timed(partial(peak_bytes, code)) for code in codes]
            quality = float(ts.psnr(luma(load(Path(rebuilt))[1]), truth))
            peaks = [round(peak / 1e6) for peak, _ in runs]
            rows.append(
                [" ".join(budget) or "None", quality, *peaks, sum(time for _, time in runs)]
            )
    return table(
        ["Option", "PSNR, dB", "Peak of `sample`, MB", "Peak of `reconstruct`, MB", "Seconds"], rows
    )


FIRST_LAYER = """
x = torch.rand(2500, 64, requires_grad=True)
index = ts.coverage_sample(pos)
ts.upsample(x, pos[index], pos).sum().backward()
"""
COMMON_CALLS = """
graph = ts.build_graph(pos)
ts.coverage_sample(pos, graph=graph)
ts.reconstruct(x[:, :16], index, graph, order="auto").sum().backward()
ts.reconstruct(x[:, :3], index, graph)
ts.fps(pos), ts.rags(pos), ts.rabs(pos), ts.knn(pos, pos, 16), ts.radius(pos, pos, 0.1)
ts.upsample(x, pos[ts.coverage_sample(pos.double())].double(), pos.double())
"""


def time_steps(steps: list[str], **environment: str) -> list[float]:
    """Run the steps in a new process, and return the CPU seconds that have gone by after each."""
    lines = ["import time, torch", "pos = torch.rand(10_000, 3)", "start = time.process_time()"]
    for step in steps:
        lines += [step, "print(time.process_time() - start)"]
    return list(map(float, python("\n".join(lines), OMP_NUM_THREADS="1", **environment).split()))


def start_up_table() -> str:
    steps = ["import torchsample as ts", FIRST_LAYER, COMMON_CALLS]
    with tempfile.TemporaryDirectory() as cache:
        compiling = time_steps(steps, NUMBA_CACHE_DIR=cache)
        cached = time_steps(steps, NUMBA_CACHE_DIR=cache)
    names = [
        "`import torchsample`, after torch",
        "Then the first layer, with its backward pass",
        "Then the graph, the solves, the other samplers, the searches and float64 positions",
    ]
    titles = ["CPU seconds since the start", "With an empty cache", "With a full cache"]
    return table(titles, zip(names, compiling, cached, strict=True))
