"""The quality and the time of methods on one cloud."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import baselines
from ...graph.graph import Graph
from ...io import splats
from ...io.table import Array
from ...metrics import TO_YUV
from ..fields.coordinates import Cloud
from ..fields.kinds import CATEGORICAL, ROTATION, TIME
from ..fields.nodata import gaps_of, patched
from ..fields.scaling import owners, signal
from ..fields.schema import (
    Columns,
    Field,
    continuous_fields,
    groups_of,
    known_values,
    side_by_side,
    span_of,
    taken_apart,
)
from ..names import FPS_3NN
from .rebuild import Known, rebuild_whole, restore_samples, three_neighbors
from .select import Choice, GraphOptions, Settings, Stopwatch, sample_whole

Row = dict[str, Any]


def _psnr(error: Array, peak: float) -> float:
    mean = float(np.square(error / peak).mean()) if error.size else math.nan
    return -10 * math.log10(mean) if mean else math.inf


def _peak(field: Field, values: Array) -> float:
    """1, 255 or 65535 for values on such a scale, and otherwise their range."""
    low, high = field.span or span_of(known_values(values, field.nodata))
    return next((p for p in (1, 255, 65535) if 0 <= low <= high <= p), high - low or 1.0)


def color_scores(errors: Sequence[Array], peak: float) -> Row:
    luma = np.sum([w * e for w, e in zip(TO_YUV[0], errors, strict=True)], 0)
    return {"psnr_y": _psnr(luma, peak), "psnr_rgb": _psnr(np.stack(errors), peak)}


def _errors(group: list[Field], truth: Columns, rebuilt: Columns) -> Columns:
    """Where both have data. A rotation is as right with one sign as with the other."""
    gaps = gaps_of(group, truth) | gaps_of(group, rebuilt)
    rows = ~gaps if gaps.any() else slice(None)
    if group[0].kind != ROTATION:
        return {
            f.name: rebuilt[f.name][rows].astype(float, copy=False) - truth[f.name][rows]
            for f in group
        }
    a, b = (side_by_side(group, columns)[rows].astype(float) for columns in (rebuilt, truth))
    return taken_apart(group, truth, a * np.where((a * b).sum(1) < 0, -1, 1)[:, None] - b)


def _scores(fields: list[Field], truth: Columns, rebuilt: Columns) -> Row:
    """``peak`` has the peak behind each PSNR, with that of colour as ``color``."""
    scores: Row = {"psnr_y": None, "psnr_rgb": None, "psnr": {}, "peak": {}, "agreement": {}}
    color = None
    for group in groups_of(fields):
        if group[0].kind in (CATEGORICAL, TIME):
            for name in (field.name for field in group):
                a, b = truth[name], rebuilt[name]
                scores["agreement"][name] = float(((a == b) | ((a != a) & (b != b))).mean())
        elif group[0].color and group[0].span and len(group) == 3:
            color = list(_errors(group, truth, rebuilt).values()), group[0].span[1]
        else:
            for field, error in zip(group, _errors(group, truth, rebuilt).values(), strict=True):
                scores["peak"][field.name] = peak = _peak(field, truth[field.name])
                scores["psnr"][field.name] = _psnr(error, peak)
    if color is None and splats.is_splat(scores["psnr"]):
        color = list((splats.color_of(rebuilt) - splats.color_of(truth)).T), 255.0
    if color is None:
        return scores | {"psnr_y": next(iter(scores["psnr"].values()), None)}
    return scores | color_scores(*color) | {"peak": {"color": color[1], **scores["peak"]}}


class Trials:
    """Runs methods on one cloud, building each graph once."""

    def __init__(self, cloud: Cloud, fields: list[Field]) -> None:
        self.pos, self.columns, self.fields = cloud.pos, cloud.table.columns, fields
        self.smooth = continuous_fields(fields)
        self.x = signal(self.smooth, patched(fields, self.columns, self.pos))
        self._graphs: dict[GraphOptions, tuple[Graph, float]] = {}

    def _known(self, choice: Choice) -> Known:
        values = {f.name: self.columns[f.name][choice.index.numpy()] for f in self.fields}
        x = choice.fitted
        if x is None:
            x = signal(self.smooth, patched(self.fields, values, self.pos[choice.index]))
        return Known(self.fields, choice.blends, values, x)

    def _solve(self, settings: Settings, watch: Stopwatch) -> tuple[Choice, Known, Columns]:
        if settings.method == FPS_3NN:
            with watch("sample"):
                index = baselines.fps(self.pos, ratio=settings.ratio, num_samples=settings.count)
            known = self._known(choice := Choice(index, 0, {}, None))
            with watch("reconstruct"):
                return choice, known, three_neighbors(known, self.pos, index)
        if settings.graph_options not in self._graphs:
            with watch("graph"):
                graph = settings.graph_options.graph(self.pos)
            self._graphs[settings.graph_options] = graph, watch["graph"]
        graph, watch["graph"] = self._graphs[settings.graph_options]
        channels = owners(self.smooth, self.columns)
        choice = sample_whole(self.pos, self.x, channels, graph, settings, watch)
        known = self._known(choice)
        with watch("reconstruct"):
            return choice, known, rebuild_whole(known, self.pos, choice.index, graph, rounded=False)

    def run(self, settings: Settings) -> tuple[Row, Array, Columns]:
        """The figures, the samples and the rebuilt fields."""
        watch = Stopwatch()
        choice, known, rebuilt = self._solve(settings, watch)
        index = choice.index.numpy()
        restore_samples(rebuilt, known, index, choice.blends if settings.fit else ())
        row: Row = {"method": settings.method, "fit": settings.fit, "order": choice.order or None}
        row["blend"] = choice.blends or None if len(settings.orders) > 1 else None
        row |= {"points": len(self.pos), "samples": len(index), "ratio": len(index) / len(self.pos)}
        row |= _scores(self.fields, self.columns, rebuilt)
        return {**row, "seconds": {**watch, "total": sum(watch.values())}}, index, rebuilt
