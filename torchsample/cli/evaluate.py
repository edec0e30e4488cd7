"""The command ``evaluate``."""

import json
import math
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from .. import baselines
from ..graph import Graph
from ..io.formats import naming
from ..io.table import Array
from ..metrics import TO_YUV
from .arguments import USUAL
from .fields import Cloud, Field, choose_fields, leading, load, quantities, signal, unscaled
from .methods import Recipe, Settings, Stopwatch, rebuild_whole, sample_whole, three_neighbours
from .paths import check_apart, check_picture
from .terminal import printable, show, table, warn

_STAGES = ("graph", "sample", "order", "fit", "reconstruct")
Row = dict[str, Any]


def _psnr(error: Array, peak: float) -> float:
    mean = float(np.square(error / peak).mean())
    return -10 * math.log10(mean) if mean else math.inf


def _peak(field: Field) -> float:
    """1, 255 or 65535 for values on such a scale, and otherwise their range."""
    low, high = field.span or (0.0, 0.0)
    return next((p for p in (1, 255, 65535) if 0 <= low <= high <= p), high - low or 1.0)


class _Trials:
    """Runs methods on one cloud, building each graph once."""

    def __init__(self, cloud: Cloud, fields: list[Field]) -> None:
        self.pos, self.columns, self.fields = cloud.pos, cloud.table.columns, fields
        self.smooth = quantities(fields)
        self.x, self.lead = (
            signal(f, self.columns, slice(None)) for f in (self.smooth, leading(fields))
        )
        self._graphs: dict[Recipe, tuple[Graph, float]] = {}

    def _solve(
        self, settings: Settings, watch: Stopwatch
    ) -> tuple[Tensor, int | None, Tensor, Any]:
        if settings.method == USUAL:
            with watch("sample"):
                index = baselines.fps(self.pos, ratio=settings.ratio, num_samples=settings.count)
            with watch("reconstruct"):
                return index, None, *three_neighbours(self.x[index], index, self.pos)
        if settings.recipe not in self._graphs:
            with watch("graph"):
                graph = settings.recipe.graph(self.pos)
            self._graphs[settings.recipe] = graph, watch["graph"]
        graph, watch["graph"] = self._graphs[settings.recipe]
        index, order, fitted = sample_whole(self.pos, self.lead, self.x, graph, settings, watch)
        values, categories = self.x[index] if fitted is None else fitted, self.smooth != self.fields
        with watch("reconstruct"):
            return index, order, *rebuild_whole(values, index, graph, order, categories)

    def _scores(self, rebuilt: dict[str, Array]) -> Row:
        scores: Row = {"psnr_y": None, "psnr_rgb": None, "psnr": {}, "agreement": {}}
        colour = []
        for field in self.fields:
            truth, values = self.columns[field.name], rebuilt[field.name]
            if field.span is None:
                same = (truth == values) | ((truth != truth) & (values != values))
                scores["agreement"][field.name] = float(same.mean())
            elif field.colour:
                colour.append((values - truth) / field.span[1])
            else:
                scores["psnr"][field.name] = _psnr(values - truth, _peak(field))
        scores["psnr_y"] = next(iter(scores["psnr"].values()), None)
        if len(colour) == 3:
            scores["psnr_rgb"] = _psnr(np.stack(colour), 1)
            scores["psnr_y"] = _psnr(
                np.sum([w * e for w, e in zip(TO_YUV[0], colour, strict=True)], 0), 1
            )
        return scores

    def run(self, settings: Settings) -> tuple[Row, Array, dict[str, Array]]:
        """The figures, the samples and the rebuilt fields."""
        watch = Stopwatch()
        index, order, x, source = self._solve(settings, watch)
        picks, rebuilt = index.numpy(), unscaled(self.smooth, self.columns, x.clamp(0, 255))
        for field in self.fields:
            if field.span is None:
                rebuilt[field.name] = self.columns[field.name][picks][source.numpy()]
            elif not settings.fit:
                rebuilt[field.name][picks] = self.columns[field.name][picks]
        row = {"method": settings.method, "fit": settings.fit, "order": order}
        row |= {"points": len(self.pos), "samples": len(index), "ratio": len(index) / len(self.pos)}
        seconds = {**watch, "total": sum(watch.values())}
        return {**row, **self._scores(rebuilt), "seconds": seconds}, picks, rebuilt


def _settings(args: Namespace) -> Iterator[Settings]:
    methods = list(dict.fromkeys(args.method or ["coverage"]))
    others = [] if args.no_compare else [name for name in (USUAL, "random") if name not in methods]
    amounts = [(None, count) for count in args.count or ()] or [
        (r, None) for r in args.ratio or [0.25]
    ]
    for ratio, count in dict.fromkeys(amounts):
        for method in methods + others:
            fit = args.fit and method in methods and method != USUAL
            yield Settings(method, ratio, count, fit, args.order, args.k)


def label(row: Row) -> str:
    return "FPS+3NN" if row["method"] == USUAL else row["method"] + " fitted" * row["fit"]


def _as_table(rows: list[Row]) -> str:
    def cells(row: Row) -> dict[str, str]:
        colour = (
            {"PSNR_Y": row["psnr_y"], "PSNR_rgb": row["psnr_rgb"]}
            if row["psnr_rgb"] is not None
            else {}
        )
        quality = {**colour, **{f"PSNR_{name}": value for name, value in row["psnr"].items()}}
        return {
            "method": label(row),
            "ratio": f"{row['ratio']:.3g}",
            "samples": str(row["samples"]),
            "order": str(row["order"] or "-"),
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
    trials, rows = _Trials(cloud, fields), list[Row]()
    for settings in _settings(args):
        row, index, rebuilt = trials.run(settings)
        if not rows:
            first = index, rebuilt
        rows.append(row)
    if args.json:
        show(as_json({**rows[0], "seconds": {"read": read, **rows[0]["seconds"]}, "rows": rows}))
    else:
        show(f"{printable(title)}: {len(cloud.pos)} points in {read:.2f} s\n{_as_table(rows)}")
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
                args.picture, cloud, leading(fields) or fields, *first, captions, curves, args.view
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
        cloud, notes = load(args.input, args.columns)
    warn(notes)
    with naming(args.input):
        wanted = args.attribute or (["color"] if "color" in cloud.table.metadata else [])
        fields = choose_fields(cloud.table, wanted, args.categorical or (), args.continuous or ())
        report(cloud, fields, str(args.input), args, watch["read"])
