"""What has to be measured in a process of its own: memory and start-up. For Linux."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import load, luma, seconds, table, timed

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
        ("the libraries and the cloud", 1, ""),
        ("`rabs`, 10%", 1, "ts.rabs(pos, ratio=0.1)"),
        ("`rags`, 10%", 1, "ts.rags(pos, ratio=0.1)"),
        ("graph, coverage and order 1", 1, "sample_and_rebuild(pos, x)"),
        (
            "the same, ten times the points",
            10,
            "sample_and_rebuild(*resized(pos, x, 10 * len(pos)))",
        ),
    ):
        peak = peak_bytes(start + code)
        rows.append([name, round(peak / 1e6), round(peak / points / copies)])
    return table(["Peak of the whole process", "MB", "bytes per point"], rows)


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
            runs = [
                timed(lambda c=c: peak_bytes(f"from torchsample.cli import main; main({c})"))
                for c in calls
            ]
            quality = float(ts.psnr(luma(load(Path(rebuilt))[1]), truth))
            peaks = [round(peak / 1e6) for peak, _ in runs]
            rows.append(
                [" ".join(budget) or "whole", quality, *peaks, sum(time for _, time in runs)]
            )
    return table(
        ["Tiles", "PSNR_Y", "`sample`, peak MB", "`reconstruct`, peak MB", "both, s"], rows
    )


def start_up_table() -> str:
    def inside(before: str, code: str, **environment: str) -> float:
        clock = "import time; t = time.perf_counter()"
        return float(
            python(f"{before}\n{clock}\n{code}\nprint(time.perf_counter() - t)", **environment)
        )

    imports = "import torch, torchsample as ts; p = torch.rand(50_000, 3)"
    job = "g = ts.build_graph(p); i = ts.coverage_sample(p, graph=g); ts.reconstruct(p[i], i, g)"
    command = [sys.executable, "-m", "torchsample", "--help"]
    with tempfile.TemporaryDirectory() as cache:
        first, second = (inside(imports, job, NUMBA_CACHE_DIR=cache) for _ in range(2))
        others = inside(
            imports, "ts.rags(p); ts.rabs(p); ts.adaptive_sample(p, p)", NUMBA_CACHE_DIR=cache
        )
    rows = [
        [
            "`import torchsample` after `import torch`",
            min(inside("import torch", "import torchsample") for _ in range(3)),
        ],
        ["`torchsample --help`", seconds(lambda: subprocess.check_output(command))],
        ["graph, coverage and solve on 50,000 points, compiling", first],
        ["the same in a later process", second],
        ["compiling the other three samplers", others],
    ]
    return table(["Start-up", "s"], rows)
