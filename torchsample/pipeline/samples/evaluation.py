"""Measuring the quality and the time of sampling methods on one cloud."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ... import baselines
from ...graph.graph import Graph
from ...io import splats
from ...io.table import Array
from ...metrics import TO_YUV
from ...sampling import coverage_sample
from ..fields.coordinates import MetricCloud
from ..fields.kinds import CATEGORICAL, ROTATION, TIME, wrap
from ..fields.nodata import fill_nearest, gaps_of
from ..fields.scaling import channel_fields, to_signal
from ..fields.schema import (
    Columns,
    Field,
    continuous_fields,
    groups_of,
    known_values,
    span_of,
    split_columns,
    stack_columns,
)
from ..fields.stack import batch_at
from ..names import COVERAGE_UPSAMPLE, FPS_3NN
from .rebuild import SampleValues, rebuild_locally, rebuild_whole, restore_samples
from .select import GraphOptions, Selection, Settings, Stopwatch
from .tiled import WholeWindow, select_samples

Figures = dict[str, Any]  # One row of ``torchsample evaluate``, with the keys of its JSON.

# The sampler of each method that needs no graph, and its options of ``upsample``.
_LOCAL_METHODS: dict[str, tuple[Callable[..., Tensor], int, str]] = {
    FPS_3NN: (baselines.fps, 3, "inverse_distance"),
    COVERAGE_UPSAMPLE: (coverage_sample, 8, "kriging"),
}


def _psnr(error: Array, peak: float) -> float:
    if error.size == 0:
        return math.nan
    mean = float(np.square(error / peak).mean())
    return -10 * math.log10(mean) if mean else math.inf


def _peak(field: Field, values: Array) -> float:
    """Return 1, 255 or 65535 for values on such a scale, and otherwise their range."""
    low, high = field.span or span_of(known_values(values, field.nodata))
    for peak in (1, 255, 65535):
        if 0 <= low <= high <= peak:
            return peak
    return high - low or 1.0


def color_scores(errors: Sequence[Array], peak: float) -> Figures:
    """Return the PSNR of luma and of all channels, from the errors in red, green and blue."""
    luma = np.sum([weight * error for weight, error in zip(TO_YUV[0], errors, strict=True)], 0)
    return {"psnr_y": _psnr(luma, peak), "psnr_rgb": _psnr(np.stack(errors), peak)}


def _errors(group: list[Field], truth: Columns, rebuilt: Columns) -> Columns:
    """Return the errors of a group's fields, at the points where both sides have data."""
    gaps = gaps_of(group, truth) | gaps_of(group, rebuilt)
    rows = ~gaps if gaps.any() else slice(None)
    if turn := group[0].turn:
        name = group[0].name
        differences = rebuilt[name][rows].astype(float) - truth[name][rows]
        return {name: wrap(differences, -turn[1] / 2, turn[1])}
    if group[0].kind != ROTATION:
        names = [field.name for field in group]
        return {n: rebuilt[n][rows].astype(float, copy=False) - truth[n][rows] for n in names}
    estimated = stack_columns(group, rebuilt)[rows].astype(float)
    true = stack_columns(group, truth)[rows].astype(float)
    estimated[(estimated * true).sum(1) < 0] *= -1  # Both signs are the same rotation.
    return split_columns(group, truth, estimated - true)


def _agreement(true: Array, rebuilt: Array) -> float:
    """Return the share of the values that are the same, counting NaN as equal to NaN."""
    both_nan = (true != true) & (rebuilt != rebuilt)
    return float(((true == rebuilt) | both_nan).mean())


def _score(fields: list[Field], truth: Columns, rebuilt: Columns) -> Figures:
    """Score colour as a whole, other quantities by PSNR, and categories and times by agreement."""
    psnr = {}
    peak = {}
    agreement = {}
    color_errors = None
    color_peak = 255.0
    for group in groups_of(fields):
        first = group[0]
        if first.kind in (CATEGORICAL, TIME):
            for field in group:
                agreement[field.name] = _agreement(truth[field.name], rebuilt[field.name])
            continue
        errors = _errors(group, truth, rebuilt)
        if first.color and first.span and len(group) == 3:
            color_errors = list(errors.values())
            color_peak = first.span[1]
            continue
        for field in group:
            peak[field.name] = _peak(field, truth[field.name])
            psnr[field.name] = _psnr(errors[field.name], peak[field.name])
    if color_errors is None and splats.is_splat(psnr):
        shown = [splats.color_of(columns).clip(0, 255) for columns in (rebuilt, truth)]
        color_errors = list((shown[0] - shown[1]).T)
    if color_errors is None:
        overall = {"psnr_y": next(iter(psnr.values()), None), "psnr_rgb": None}
    else:
        overall = color_scores(color_errors, color_peak)
        peak = {"color": color_peak, **peak}
    return {**overall, "psnr": psnr, "peak": peak, "agreement": agreement}


class Trial(NamedTuple):
    """The outcome of one method: its figures, the rows of its samples, and the rebuilt fields."""

    figures: Figures
    samples: Array
    rebuilt: Columns


class Evaluator:
    """Runs methods on one cloud. Each graph is built once, and its time counts for every use."""

    def __init__(self, cloud: MetricCloud, fields: list[Field]) -> None:
        self.pos = cloud.pos
        self.batch = cloud.batch
        self.columns = cloud.table.columns
        self.fields = fields
        self.continuous = continuous_fields(fields)
        without_gaps = fill_nearest(fields, self.columns, self.pos, self.batch)
        self.signal = to_signal(self.continuous, without_gaps)
        self._graphs: dict[GraphOptions, tuple[Graph, float]] = {}

    def _graph(self, options: GraphOptions, watch: Stopwatch) -> Graph:
        if options not in self._graphs:
            with watch("graph"):
                graph = options.build(self.pos, self.batch)
            self._graphs[options] = graph, watch["graph"]
        graph, watch["graph"] = self._graphs[options]
        return graph

    def _values_at(self, selection: Selection) -> SampleValues:
        rows = selection.rows.numpy()
        values = {field.name: self.columns[field.name][rows] for field in self.fields}
        signal = selection.fitted
        if signal is None:
            batch = batch_at(self.batch, selection.rows)
            without_gaps = fill_nearest(self.fields, values, self.pos[selection.rows], batch)
            signal = to_signal(self.continuous, without_gaps)
        return SampleValues(self.fields, selection.blends, values, signal)

    def run(self, settings: Settings) -> Trial:
        """Sample the cloud, rebuild it, and score the result."""
        watch = Stopwatch()
        if settings.method in _LOCAL_METHODS:
            sampler, k, weights = _LOCAL_METHODS[settings.method]
            ratio, num_samples = settings.amount
            with watch("sample"):
                index = sampler(self.pos, self.batch, ratio=ratio, num_samples=num_samples)
            selection = Selection(index, order=0, blends={}, fitted=None)
            known = self._values_at(selection)
            with watch("reconstruct"):
                rebuilt = rebuild_locally(known, self.pos, self.batch, index, k, weights)
        else:
            graph = self._graph(settings.graph_options, watch)
            channels = channel_fields(self.continuous, self.columns)
            whole = WholeWindow(self.pos, graph)
            selection = select_samples(whole, self.signal.__getitem__, channels, settings, watch)
            known = self._values_at(selection)
            with watch("reconstruct"):
                rebuilt = rebuild_whole(known, self.pos, selection.rows, graph, rounded=False)

        samples = selection.rows.numpy()
        restore_samples(rebuilt, known, samples, fitted=selection.blends if settings.fit else ())
        figures = {
            "method": settings.method,
            "fit": settings.fit,
            "order": selection.order or None,
            "blend": selection.blends if settings.is_blended and selection.blends else None,
            "points": len(self.pos),
            "samples": len(samples),
            "ratio": len(samples) / len(self.pos),
            **_score(self.fields, self.columns, rebuilt),
            "seconds": {**watch, "total": sum(watch.values())},
        }
        return Trial(figures, samples, rebuilt)
