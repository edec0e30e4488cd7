"""Splines beside 3NN, kriging, the solve and SciPy, on smooth fields; writes docs/splines.md."""

import math
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import arguments, in_turns, machine, one_thread, publish, table, timed
from scipy.interpolate import LinearNDInterpolator, RBFInterpolator
from torch import Tensor

import torchsample as ts

RATES = (0.25, 0.1)
SAMPLERS = {"`fps`": ts.fps, "Coverage": ts.coverage_sample}
SIDES = (22, 47, 100)  # Of the cubes of targets that are timed.
BASELINE = "3NN"
SPLINE = '`"spline"`'
AUTO = '`"auto"`'

Method = Callable[[Tensor, Tensor, Tensor], Tensor]  # From the samples' values, their index, pos.
Errors = dict[tuple[str, str, float], dict[str, float]]  # By field, sampler, rate; then by method.


def upsample(values: Tensor, index: Tensor, pos: Tensor, **options: object) -> Tensor:
    return ts.upsample(values, pos[index], pos, **options)


def take_nearest(values: Tensor, index: Tensor, pos: Tensor) -> Tensor:
    return upsample(values, index, pos, k=1, weights="inverse_distance")


def solve(values: Tensor, index: Tensor, pos: Tensor) -> Tensor:
    return ts.reconstruct(values, index, ts.build_graph(pos), order="auto")


def fit_cubic_rbf(values: Tensor, index: Tensor, pos: Tensor) -> Tensor:
    rbf = RBFInterpolator(pos[index], values, neighbors=16, kernel="cubic", degree=1)
    return torch.from_numpy(rbf(pos.numpy())).float()


def triangulate(values: Tensor, index: Tensor, pos: Tensor) -> Tensor:
    """Outside the samples' hull, where SciPy gives NaN, take the nearest sample."""
    result = torch.from_numpy(LinearNDInterpolator(pos[index], values)(pos.numpy())).float()
    outside = result[:, 0].isnan()
    result[outside] = values[ts.nearest(pos[outside], pos[index])]
    return result


def differentiate_spline(values: Tensor, index: Tensor, pos: Tensor) -> Tensor:
    moving = pos.clone().requires_grad_()
    loss = upsample(values, index, moving, weights="spline").square().sum()
    return torch.autograd.grad(loss, moving)[0]


METHODS: dict[str, Method] = {
    "Nearest sample": take_nearest,
    BASELINE: partial(upsample, k=3, weights="inverse_distance"),
    '`"kriging"`': upsample,
    'Solve, `order="auto"`': solve,
    SPLINE: partial(upsample, weights="spline"),
    AUTO: partial(upsample, weights="auto"),
    "SciPy RBF": fit_cubic_rbf,
    "SciPy linear": triangulate,
}


def load_field(path: Path) -> tuple[Tensor, Tensor]:
    """Give each channel the spread 1. Those of a displacement share their scale."""
    file = np.load(path)
    values = file["values"].astype(float)
    values -= values.mean(0)
    values /= np.sqrt(values.var(0).mean()) if file["names"][0] == "dx" else values.std(0)
    return torch.from_numpy(file["pos"].astype(float)), torch.from_numpy(values).float()


def measure_error(method: Method, x: Tensor, index: Tensor, pos: Tensor) -> float:
    """The root mean square in % of the spread, or NaN if the method meets a singular matrix."""
    try:
        return 100 * float((method(x[index], index, pos) - x).square().mean().sqrt())
    except np.linalg.LinAlgError:
        return math.nan


def measure_errors(paths: list[Path]) -> Errors:
    errors = {}
    for path in paths:
        pos, x = load_field(path)
        for sampler, sample in SAMPLERS.items():
            for rate in RATES:
                index = sample(pos, ratio=rate)
                errors[path.stem, sampler, rate] = {
                    name: measure_error(method, x, index, pos) for name, method in METHODS.items()
                }
    return errors


def summarise(errors: Errors) -> str:
    """Compare the methods on the cases in which none of them fails, and count their failures."""
    solved = {case: own for case, own in errors.items() if not math.isnan(sum(own.values()))}
    settings = sorted({case[1:] for case in solved}, reverse=True)
    rows = []
    for name in METHODS:
        gains = {case: 20 * math.log10(own[BASELINE] / own[name]) for case, own in solved.items()}
        means = [statistics.mean(gains[c] for c in gains if c[1:] == one) for one in settings]
        figures = [f"{gain:+.1f}" for gain in (*means, min(gains.values()), max(gains.values()))]
        failures = sum(math.isnan(own[name]) for own in errors.values())
        rows.append([name, *figures, f"{failures} of {len(errors)}"])
    titles = [f"{sampler}, {rate:.0%}" for sampler, rate in settings]
    return table(["dB above 3NN", *titles, "Worst case", "Best case", "Raised an error"], rows)


def list_errors(errors: Errors) -> str:
    rows = [
        [field, sampler, *("raised" if math.isnan(error) else error for error in own.values())]
        for (field, sampler, rate), own in errors.items()
        if rate == RATES[0]
    ]
    return table(["Field", "Samples", *METHODS], rows)


def make_cube(side: int) -> tuple[Tensor, Tensor, Tensor]:
    """A grid whose points are moved within their cells, and a smooth field on a quarter of them."""
    cells = torch.cartesian_prod(*[torch.arange(side, dtype=torch.float64)] * 3)
    pos = (cells + torch.rand(cells.shape, generator=torch.Generator().manual_seed(0))) / side
    index = ts.coverage_sample(pos)
    return (4 * pos[index]).sin().float(), index, pos


def time_methods() -> str:
    """A method that takes seconds runs once, and the others take turns."""
    methods = {**METHODS, f"{SPLINE}, and its gradient in the positions": differentiate_spline}
    slow = (solve, fit_cubic_rbf, triangulate)
    columns = []
    for side in SIDES:
        given = make_cube(side)
        works = {name: partial(method, *given) for name, method in methods.items()}
        quick = [name for name in works if side == SIDES[0] or methods[name] not in slow]
        times = dict(zip(quick, in_turns(*(works[name] for name in quick)), strict=True))
        times |= {name: timed(work)[1] for name, work in works.items() if name not in times}
        columns.append([f"{1e3 * times[n]:,.0f} ({times[n] / times[SPLINE]:.2f})" for n in methods])
    header = ["Milliseconds (relative time)", *(f"{side**3:,} targets" for side in SIDES)]
    return f"{table(header, zip(methods, *columns, strict=True))}\n\nThe machine: {machine()}."


def main() -> None:
    args = arguments(__doc__, "fields as .npz, with pos, values and names", ("errors", "times"))
    page = args.docs / "splines.md"
    if "errors" in args.tables:
        errors = measure_errors(args.clouds)
        publish(page, "gains", summarise(errors))
        publish(page, "errors", list_errors(errors))
    if "times" in args.tables:
        with one_thread():
            publish(page, "times", time_methods())


if __name__ == "__main__":
    main()
