"""`thin` and `transfer` on generated surveys, in the tiles that they choose. For Linux.

The smallest survey is also run in one piece. It needs about 6 GB of temporary space, and ten
minutes.
"""

import argparse
import tempfile
from pathlib import Path

import laspy
import numpy as np
from common import DOCS, machine, publish, table, timed
from processes import peak_bytes

_LINE = 500_000  # Points in a flight line.
_IN_ONE_PIECE = "--memory", "1T"


def write_survey(path: Path, points: int) -> None:
    """Hills under overlapping flight lines, at ten points a square metre."""
    header = laspy.LasHeader(version="1.4", point_format=7)
    rng = np.random.default_rng(0)
    header.scales = np.full(3, 0.001)
    side = np.sqrt(points / 10)
    with laspy.open(path, "w", header=header) as writer:
        for start in range(0, points, _LINE):
            count = min(_LINE, points - start)
            x = np.linspace(0, side, count)
            y = (start + rng.uniform(-0.1, 1.1, count) * _LINE) / points * side
            wave = np.sin(x / 40) * np.cos(y / 55)
            line = laspy.ScaleAwarePointRecord.zeros(count, header=header)
            line.x = x
            line.y = y
            line.z = 20 * wave + rng.normal(0, 0.03, count)
            line.red = line.green = line.blue = line.intensity = 30_000 + 25_000 * wave
            line.classification = np.where(wave > 0.5, 5, 2)
            line.gps_time = start + x
            writer.write_points(line)


def copy(source: Path, target: Path) -> None:
    """The least that any tool does."""
    with laspy.open(source) as reader, laspy.open(target, "w", header=reader.header) as writer:
        for chunk in reader.chunk_iterator(_LINE):
            writer.write_points(chunk)


def measure(folder: Path, points: int, *options: str) -> dict[str, tuple[float, int]]:
    """For each job, its seconds and its peak in bytes."""
    whole, part, out = (folder / f"{name}.laz" for name in ("whole", "part", "out"))
    write_survey(whole, points)
    back = ["transfer", part, whole, out, "--attribute", "color,classification", "--overwrite"]
    jobs = {
        "`thin --ratio 0.25`": ["thin", whole, part],
        "`thin --spacing 0.5`": ["thin", whole, out, "--spacing", 0.5],
        "`transfer` of colour and classes from that quarter": back,
    }
    found = {"laspy copies the file": (timed(lambda: copy(whole, out))[1], 0)}
    for name, words in jobs.items():
        call = [*map(str, words), "--force", *options]
        code = f"from torchsample.cli import main; assert main({call}) == 0"
        found[name] = timed(lambda code=code: peak_bytes(code))[::-1]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--points", type=int, nargs="+", default=[3_000_000, 10_000_000, 30_000_000]
    )
    parser.add_argument("--docs", type=Path, default=DOCS, help="the folder of the page to update")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), 1_000_000)  # Compiles.
        runs = [measure(Path(folder), points) for points in args.points]
        untiled = measure(Path(folder), args.points[0], *_IN_ONE_PIECE)
    rows = []
    for name, (seconds, peak) in runs[-1].items():
        rates = (1e6 * run[name][0] / points for run, points in zip(runs, args.points, strict=True))
        rows.append(
            [name, *rates, seconds / runs[-1]["laspy copies the file"][0], round(peak / 1e6) or ""]
        )
    header = [
        "Job",
        *(f"µs a point, at {n:,}" for n in args.points),
        "Time of the largest, relative to the copy",
        "Peak MB of the largest",
    ]
    against_untiled = [
        [name, seconds / untiled[name][0], round(peak / 1e6), round(untiled[name][1] / 1e6)]
        for name, (seconds, peak) in runs[0].items()
        if peak
    ]
    untiled_header = [
        f"Job on {args.points[0]:,} points",
        "Time in tiles, relative to one piece",
        "Peak MB in tiles",
        "Peak MB in one piece",
    ]
    tables = f"{table(header, rows)}\n\n{table(untiled_header, against_untiled)}"
    publish(
        args.docs / "performance.md",
        "surveys",
        f"{tables}\n\nMeasured on {machine()}.",
    )


if __name__ == "__main__":
    main()
