"""What the benchmarks share: the peers, timing, and writing tables into the docs."""

import argparse
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

import torchsample as ts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"


def arguments(about: str | None, clouds: str, tables: Sequence[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("clouds", nargs="+", type=Path, help=clouds)
    parser.add_argument("--docs", type=Path, default=DOCS, help="the folder of the page to update")
    if tables:
        parser.add_argument("--tables", nargs="+", choices=tables, default=tables, help="(all)")
    return parser.parse_args()


def load(path: Path) -> tuple[Tensor, Tensor]:
    """Positions, and colour or else intensity as columns."""
    cloud = ts.io.read(path)
    return cloud.pos, cloud.attributes["intensity"][:, None] if cloud.color is None else cloud.color


def luma(values: Tensor) -> Tensor:
    return ts.rgb_to_yuv(values)[:, 0] if values.shape[1] == 3 else values[:, 0]


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def seconds(work: Callable[[], object], runs: int = 3) -> float:
    """The median of ``runs``, after a warm-up."""
    return in_turns(work, runs=runs)[0]


@contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def in_turns(*works: Callable[[], object], runs: int = 3) -> list[float]:
    """The median time of each, taking turns so that a busy spell hits all alike."""
    rounds = [[timed(work)[1] for work in works] for _ in range(runs + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def quick_fps(pos: Tensor, ratio: float) -> Tensor:
    import fpsample  # gpu.py runs without it.

    points = (pos - pos.amin(0)).float().numpy()
    index = fpsample.bucket_fps_kdline_sampling(points, int(ratio * len(pos)), h=9, start_idx=0)
    return torch.from_numpy(index.astype(np.int64))


def fps_and_three_neighbours(pos: Tensor, values: Tensor, ratio: float) -> Tensor:
    index = quick_fps(pos, ratio)
    distance, nearest = cKDTree(pos[index]).query(pos, k=3, workers=torch.get_num_threads())
    weight = torch.from_numpy(1 / np.maximum(distance**2, 1e-16))
    weight = (weight / weight.sum(1, keepdim=True)).float()
    rebuilt = torch.einsum("nk,nk...->n...", weight, values[index][nearest])
    rebuilt[index] = values[index]
    return rebuilt


def rebuild_by_our_fps_and_3nn(pos: Tensor, values: Tensor, ratio: float) -> Tensor:
    """Run the stronger form of FPS+3NN, which is faster than QuickFPS's and about as accurate."""
    index = ts.fps(pos, ratio=ratio)
    rebuilt = ts.upsample(values[index], pos[index], pos, k=3, weights="inverse_distance")
    return rebuilt.index_copy_(0, index, values[index])


def rebuild_by_coverage_and_upsample(pos: Tensor, values: Tensor, ratio: float) -> Tensor:
    index = ts.coverage_sample(pos, ratio=ratio)
    return ts.upsample(values[index], pos[index], pos)


def sample_and_rebuild(
    pos: Tensor, x: Tensor, batch: Tensor | None = None, order: int | str = 1
) -> Tensor:
    graph = ts.build_graph(pos, batch)
    index = ts.coverage_sample(pos, batch, 0.25, graph=graph)
    return ts.reconstruct(x[index], index, graph, order=order)


def machine() -> str:
    """Describe the machine, with the number of threads that torch has at this moment."""
    info = Path("/proc/cpuinfo")
    threads = torch.get_num_threads()
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{found[1] if found else platform.processor()}, {threads} thread{'s' * (threads > 1)}, "
        f"Python {platform.python_version()}, torch {torch.__version__}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Markdown; floats get two decimals."""
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    cells = ([f"{c:.2f}" if isinstance(c, float) else str(c) for c in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def publish(page: Path, name: str, text: str) -> None:
    """Print ``text``, and put it between the page's two marks ``name``."""
    print(f"{text}\n", flush=True)
    opening, closing = f"<!-- {name} -->\n", f"<!-- /{name} -->\n"
    before, _, rest = (page.read_text() if page.exists() else "").partition(opening)
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(f"{before}{opening}{text}\n{closing}{rest.partition(closing)[2]}")


def save(figure: "Figure", docs: Path, name: str) -> None:
    (docs / "images").mkdir(parents=True, exist_ok=True)
    figure.savefig(docs / "images" / f"{name}.png", dpi=80)
