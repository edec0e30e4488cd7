"""The quality and the time of methods on one cloud."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from .. import baselines
from ..graph.graph import Graph
from ..io.table import Array
from ..metrics import TO_YUV
from .fields import Cloud, Field, continuous_fields, guiding, signal, unscaled
from .methods import GraphOptions, Settings, Stopwatch, rebuild_whole, sample_whole, three_neighbors
from .names import FPS_3NN

Row = dict[str, Any]


def _psnr(error: Array, peak: float) -> float:
    mean = float(np.square(error / peak).mean())
    return -10 * math.log10(mean) if mean else math.inf


def _peak(field: Field) -> float:
    """1, 255 or 65535 for values on such a scale, and otherwise their range."""
    low, high = field.span or (0.0, 0.0)
    return next((p for p in (1, 255, 65535) if 0 <= low <= high <= p), high - low or 1.0)


class Trials:
    """Runs methods on one cloud, building each graph once."""

    def __init__(self, cloud: Cloud, fields: list[Field]) -> None:
        self.pos, self.columns, self.fields = cloud.pos, cloud.table.columns, fields
        self.smooth = continuous_fields(fields)
        self.x, self.guide = (
            signal(f, self.columns, slice(None)) for f in (self.smooth, guiding(fields))
        )
        self._graphs: dict[GraphOptions, tuple[Graph, float]] = {}

    def _solve(
        self, settings: Settings, watch: Stopwatch
    ) -> tuple[Tensor, int | None, Tensor, Any]:
        if settings.method == FPS_3NN:
            with watch("sample"):
                index = baselines.fps(self.pos, ratio=settings.ratio, num_samples=settings.count)
            with watch("reconstruct"):
                return index, None, *three_neighbors(self.x[index], index, self.pos)
        if settings.graph_options not in self._graphs:
            with watch("graph"):
                graph = settings.graph_options.graph(self.pos)
            self._graphs[settings.graph_options] = graph, watch["graph"]
        graph, watch["graph"] = self._graphs[settings.graph_options]
        index, order, fitted = sample_whole(self.pos, self.guide, self.x, graph, settings, watch)
        values, categories = self.x[index] if fitted is None else fitted, self.smooth != self.fields
        with watch("reconstruct"):
            return index, order, *rebuild_whole(values, index, graph, order, categories)

    def _scores(self, rebuilt: dict[str, Array]) -> Row:
        scores: Row = {"psnr_y": None, "psnr_rgb": None, "psnr": {}, "agreement": {}}
        color = []
        for field in self.fields:
            truth, values = self.columns[field.name], rebuilt[field.name]
            if field.span is None:
                same = (truth == values) | ((truth != truth) & (values != values))
                scores["agreement"][field.name] = float(same.mean())
            elif field.color:
                color.append((values - truth) / field.span[1])
            else:
                scores["psnr"][field.name] = _psnr(values - truth, _peak(field))
        scores["psnr_y"] = next(iter(scores["psnr"].values()), None)
        if len(color) == 3:
            scores["psnr_rgb"] = _psnr(np.stack(color), 1)
            scores["psnr_y"] = _psnr(
                np.sum([w * e for w, e in zip(TO_YUV[0], color, strict=True)], 0), 1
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
