"""The command ``evaluate``."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from .._core.constants import DEFAULT_RATIO
from .._core.notices import prefix_warnings
from ..io.conversion import to_table
from ..io.errors import prefix_errors
from ..io.paths import check_apart
from ..pipeline.fields.coordinates import MetricCloud, to_metric
from ..pipeline.fields.schema import Field, choose_fields, guiding_fields
from ..pipeline.fields.sources import live_rows, refuse_undeclared_nodata
from ..pipeline.names import COVERAGE_UPSAMPLE, FPS_3NN, LOCAL_METHODS
from ..pipeline.options import Amount
from ..pipeline.samples.evaluation import Evaluator, Figures, Trial
from ..pipeline.samples.select import Settings, Stopwatch
from .inputs import check_picture, field_options, read_points
from .terminal import format_json, format_table, printable, show, warnings_on_success

_STAGES = ("graph", "sample", "order", "fit", "reconstruct", "total")


def _settings_of_rows(args: Namespace) -> Iterator[Settings]:
    """Yield the settings of each row: for each amount, the chosen methods and then their rivals."""
    methods = list(dict.fromkeys(args.method or ["coverage"]))
    rivals = [] if args.no_compare else [FPS_3NN, "random", COVERAGE_UPSAMPLE]
    if args.count:
        amounts = [Amount(num_samples=count) for count in args.count]
    else:
        amounts = [Amount(ratio=ratio) for ratio in args.ratio or [DEFAULT_RATIO]]
    for amount in dict.fromkeys(amounts):
        for method in dict.fromkeys(methods + rivals):
            fit = args.fit and method in methods and method not in LOCAL_METHODS
            weights = args.weights if method in methods else None
            yield Settings(method, amount, fit, args.order, args.k, weights)


def _label(row: Figures) -> str:
    if row["method"] == FPS_3NN:
        return "FPS+3NN"
    return f"{row['method']} fitted" if row["fit"] else str(row["method"])


def _cells(row: Figures, stages: list[str]) -> dict[str, str]:
    """Return the text of one row of the table, by the title of the column."""
    cells = {
        "method": _label(row),
        "ratio": f"{row['ratio']:.3g}",
        "samples": str(row["samples"]),
        "order": "blend" if row["blend"] else str(row["order"] or "-"),
    }
    if row["psnr_rgb"] is not None:
        cells["PSNR_Y"] = f"{row['psnr_y']:.2f}"
        cells["PSNR_rgb"] = f"{row['psnr_rgb']:.2f}"
    for name, psnr in row["psnr"].items():
        cells[f"PSNR_{name}"] = f"{psnr:.2f}"
    for name, share in row["agreement"].items():
        cells[f"same {name}"] = f"{share:.1%}"
    for stage in stages:
        cells[f"{stage} s"] = f"{row['seconds'][stage]:.2f}" if stage in row["seconds"] else "-"
    return cells


def show_figures(rows: list[Figures], title: str, read_seconds: float) -> None:
    heading = f"{title}: {rows[0]['points']} points in {read_seconds:.2f} s"
    if peaks := [f"{peak:g} for {name}" for name, peak in rows[0]["peak"].items()]:
        heading += f"; PSNR peak {', '.join(peaks)}"
    stages = [stage for stage in _STAGES if any(stage in row["seconds"] for row in rows)]
    cells = [_cells(row, stages) for row in rows]
    titles = [printable(column) for column in cells[0]]
    table = format_table([titles, *(list(row.values()) for row in cells)])
    show(f"{printable(heading)}\n{table}")


def summarize(rows: list[Figures], read_seconds: float) -> Figures:
    """Return what ``--json`` prints: the first row's figures, and all rows."""
    return {**rows[0], "seconds": {"read": read_seconds, **rows[0]["seconds"]}, "rows": rows}


def _first_cloud(cloud: MetricCloud, trial: Trial) -> tuple[MetricCloud, Trial]:
    """Cut a stack down to its first cloud, as the others would be drawn over it."""
    if cloud.batch is None:
        return cloud, trial
    rows = np.flatnonzero(cloud.batch.numpy() == 0)
    samples = np.flatnonzero(np.isin(rows, trial.samples))
    rebuilt = {name: values[rows] for name, values in trial.rebuilt.items()}
    first = MetricCloud(cloud.pos[rows], cloud.table[rows], cloud.frame)
    return first, Trial(trial.figures, samples, rebuilt)


def _save_pictures(
    cloud: MetricCloud, fields: list[Field], first: Trial, rows: list[Figures], args: Namespace
) -> None:
    from . import pictures  # It loads matplotlib.

    curves: pictures.Curves = {}
    for row in rows:
        if row["psnr_y"] is not None:
            curves.setdefault(_label(row), []).append((row["ratio"], row["psnr_y"]))
    if args.picture:
        row = first.figures
        quality = "" if row["psnr_y"] is None else f", {row['psnr_y']:.2f} dB"
        captions = f"{_label(row)}, {row['ratio']:.3g} of the points", f"reconstruction{quality}"
        shown = guiding_fields(fields) or fields
        cloud, first = _first_cloud(cloud, first)
        pictures.save_panels(args.picture, cloud, shown, first, captions, curves, args.view)
    if args.plot:
        pictures.save_plot(args.plot, curves)


def _run_and_report(
    cloud: MetricCloud, fields: list[Field], args: Namespace, read_seconds: float
) -> None:
    """Run each method on the cloud, print the figures, and save the pictures that are asked for."""
    evaluator = Evaluator(cloud, fields)
    first_settings, *other_settings = _settings_of_rows(args)
    first = evaluator.run(first_settings)
    rows = [first.figures, *(evaluator.run(settings).figures for settings in other_settings)]
    if args.json:
        show(format_json(summarize(rows, read_seconds)))
    else:
        show_figures(rows, str(args.input), read_seconds)
    if args.picture or args.plot:
        _save_pictures(cloud, fields, first, rows, args)


def evaluate(args: Namespace) -> None:
    outputs = [path for path in (args.picture, args.plot) if path]
    for path in outputs:
        check_picture(path, args.input)
    check_apart(outputs, [])
    watch = Stopwatch()
    with watch("read"), warnings_on_success():
        points = read_points(args.input, args)
        table = to_table(points)
    options = field_options(args)
    if not options.wanted and "color" in table.metadata:
        options = options._replace(wanted=["color"])
    with prefix_errors(args.input), prefix_warnings(args.input):
        cloud = to_metric(table, args.degrees, points.pos)
        if (live := live_rows(table)) is not None:
            cloud = cloud.subset(live)
        fields = choose_fields(cloud.table, options)
        refuse_undeclared_nodata(fields, cloud.table, options)
        _run_and_report(cloud, fields, args, watch["read"])
