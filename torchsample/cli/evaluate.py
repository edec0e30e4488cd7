"""The command ``evaluate``."""

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from ..io.conversion import to_table
from ..io.formats import naming
from ..io.paths import check_apart
from ..pipeline.fields.coordinates import Cloud, height_unit_of, measured
from ..pipeline.fields.schema import Field, choose_fields, guiding
from ..pipeline.names import FPS_3NN
from ..pipeline.samples.evaluation import Row, Trials
from ..pipeline.samples.select import Settings, Stopwatch
from .paths import check_picture, load
from .terminal import printable, show, table, warn
from .wishes import wishes_of

_STAGES = ("graph", "sample", "order", "fit", "reconstruct")


def _settings(args: Namespace) -> Iterator[Settings]:
    methods = list(dict.fromkeys(args.method or ["coverage"]))
    others = (
        [] if args.no_compare else [name for name in (FPS_3NN, "random") if name not in methods]
    )
    amounts = [(None, count) for count in args.count or ()] or [
        (r, None) for r in args.ratio or [0.25]
    ]
    for ratio, count in dict.fromkeys(amounts):
        for method in methods + others:
            fit = args.fit and method in methods and method != FPS_3NN
            yield Settings(method, ratio, count, fit, args.order, args.k)


def label(row: Row) -> str:
    return "FPS+3NN" if row["method"] == FPS_3NN else row["method"] + " fitted" * row["fit"]


def _as_table(rows: list[Row]) -> str:
    def cells(row: Row) -> dict[str, str]:
        color = (
            {"PSNR_Y": row["psnr_y"], "PSNR_rgb": row["psnr_rgb"]}
            if row["psnr_rgb"] is not None
            else {}
        )
        quality = {**color, **{f"PSNR_{name}": value for name, value in row["psnr"].items()}}
        return {
            "method": label(row),
            "ratio": f"{row['ratio']:.3g}",
            "samples": str(row["samples"]),
            "order": "blend" if row["blend"] else str(row["order"] or "-"),
            **{name: f"{value:.2f}" for name, value in quality.items()},
            **{f"same {name}": f"{share:.1%}" for name, share in row["agreement"].items()},
            **{
                f"{s} s": f"{row['seconds'][s]:.2f}" if s in row["seconds"] else "-" for s in stages
            },
        }

    stages = [
        stage for stage in (*_STAGES, "total") if any(stage in row["seconds"] for row in rows)
    ]
    return table(
        [list(map(printable, cells(rows[0]))), *(list(cells(row).values()) for row in rows)]
    )


def as_json(value: Any) -> str:
    """Strict JSON: what is not finite becomes null."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=2)


def report(cloud: Cloud, fields: list[Field], title: str, args: Namespace, read: float) -> None:
    trials = Trials(cloud, fields)
    rows = list[Row]()
    for settings in _settings(args):
        row, index, rebuilt = trials.run(settings)
        if not rows:
            first = index, rebuilt
        rows.append(row)
    if args.json:
        show(as_json({**rows[0], "seconds": {"read": read, **rows[0]["seconds"]}, "rows": rows}))
    else:
        peaks = ", ".join(f"{peak:g} for {name}" for name, peak in rows[0]["peak"].items())
        heading = (
            f"{title}: {len(cloud.pos)} points in {read:.2f} s"
            + f"; PSNR peak {peaks}" * bool(peaks)
        )
        show(f"{printable(heading)}\n{_as_table(rows)}")
    if args.picture or args.plot:
        from . import pictures

        curves: dict[str, list[tuple[float, float]]] = {}
        for row in rows:
            if row["psnr_y"] is not None:
                curves.setdefault(label(row), []).append((row["ratio"], row["psnr_y"]))
        if args.picture:
            quality = "" if rows[0]["psnr_y"] is None else f", {rows[0]['psnr_y']:.2f} dB"
            captions = (
                f"{label(rows[0])}, {rows[0]['ratio']:.3g} of the points",
                f"reconstruction{quality}",
            )
            pictures.panels(
                args.picture, cloud, guiding(fields) or fields, *first, captions, curves, args.view
            )
        if args.plot:
            pictures.plot(args.plot, curves)


def evaluate(args: Namespace) -> None:
    outputs = [path for path in (args.picture, args.plot) if path]
    for path in outputs:
        check_picture(path, args.input)
    check_apart(outputs, [])
    watch = Stopwatch()
    with watch("read"):
        read, notes = load(args.input, args.columns)
        cloud_table = to_table(read)
    warn(notes)
    with naming(args.input):
        wanted = args.attribute or (["color"] if "color" in cloud_table.metadata else [])
        fields = choose_fields(cloud_table, wishes_of(args)._replace(wanted=wanted))
        cloud = measured(cloud_table, height_unit_of(cloud_table, args.degrees), read.pos)
        report(cloud, fields, str(args.input), args, watch["read"])
