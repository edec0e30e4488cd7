"""The picture of a reconstruction, and the plot of quality against rate."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..io import splats
from ..io.streams import atomic
from ..io.table import Array
from ..pipeline.fields.coordinates import MetricCloud
from ..pipeline.fields.kinds import CATEGORICAL
from ..pipeline.fields.nodata import fill_nearest
from ..pipeline.fields.schema import Columns, Field
from ..pipeline.samples.evaluation import Trial
from .render import View

Curves = dict[str, list[tuple[float, float]]]  # The ratios and the PSNR of each method.
_BACKGROUND = (0.86, 0.87, 0.89)
_PANELS = ["original", "samples", "rebuilt", "error"]


def save_figure(path: Path, figure: Figure) -> None:
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _draw_curves(axes: Any, curves: Curves) -> None:
    for name, points in curves.items():
        rates, quality = np.array(sorted(points)).T
        axes.plot(100 * rates, quality, "o-", label=name)
    axes.set(xlabel="points kept (%)", ylabel="PSNR (dB)")
    axes.grid(alpha=0.3)
    axes.legend()


def save_plot(path: Path, curves: Curves) -> None:
    if not curves:
        raise ValueError("has no quantity whose quality could be plotted")
    figure = Figure(figsize=(6, 4), layout="constrained")
    _draw_curves(figure.subplots(), curves)
    save_figure(path, figure)


def _to_rgb(fields: list[Field], columns: Columns) -> Array | None:
    """Return the colours on 0..1, if the fields are a colour or that of splats."""
    first = fields[0]
    if first.color and first.span and len(fields) == 3:
        return np.stack([columns[field.name] for field in fields], 1) / first.span[1]
    if splats.is_splat([field.name for field in fields]):
        return splats.color_of(columns).clip(0, 255) / 255
    return None


def _first_component(values: Array) -> Array:
    return values if values.ndim == 1 else values[:, 0]


def colorize(fields: list[Field], truth: Columns, rebuilt: Columns) -> tuple[Array, Array, Array]:
    """Return the true and the rebuilt colours on 0..1, and the error in the field's own units."""
    true_rgb = _to_rgb(fields, truth)
    rebuilt_rgb = _to_rgb(fields, rebuilt)
    if true_rgb is not None and rebuilt_rgb is not None:
        return true_rgb, rebuilt_rgb, 255 * np.sqrt(np.square(true_rgb - rebuilt_rgb).mean(1))
    field = fields[0]
    both = np.stack([_first_component(truth[field.name]), _first_component(rebuilt[field.name])])
    if field.kind == CATEGORICAL or both.dtype.kind not in "iuf":
        codes = np.unique(both, return_inverse=True)[1].reshape(2, -1)
        colors = colormaps["tab20"](codes * 2 % 19)  # The strong colours come first.
        error = (codes[0] != codes[1]).astype(float)
    else:
        both = np.nan_to_num(both.astype(float), posinf=0, neginf=0)
        low, high = np.percentile(both[0], [1, 99])
        colors = colormaps["viridis"]((both - low) / (high - low or 1.0))
        error = abs(both[0] - both[1])
    return colors[0, :, :3], colors[1, :, :3], error


def draw_points(axes: Any, colors: Array, shown: Array) -> None:
    """Give each pixel the colour of the point that is ``shown`` there, or -1 for none."""
    axes.imshow(np.where(shown[..., None] >= 0, colors[shown], _BACKGROUND).clip(0, 1))


def draw_errors(axes: Any, error: Array, shown: Array, brightest: float) -> Any:
    shades = colormaps["inferno"].with_extremes(bad=_BACKGROUND)
    errors = np.ma.masked_array(error[shown], shown < 0)
    return axes.imshow(errors, cmap=shades, vmin=0, vmax=brightest or 1)


def _make_figure(view: View, with_plot: bool) -> tuple[Figure, dict[Any, Any]]:
    """Lay out the four panels, in a row for a tall cloud and otherwise in a square."""
    aspect = float(np.clip(view.shape[0] / view.shape[1], 0.25, 2.2))
    layout: list[Any] = [_PANELS] if aspect > 1.2 else [_PANELS[:2], _PANELS[2:]]
    width = 14 / len(layout[0])
    heights = [width * aspect + 0.3] * len(layout)
    if with_plot:
        layout.append(["plot"] * len(layout[0]))
        heights.append(4)
    figure = Figure(figsize=(15, sum(heights)), layout="constrained")
    return figure, figure.subplot_mosaic(layout, height_ratios=heights)


def save_panels(
    path: Path,
    cloud: MetricCloud,
    fields: list[Field],
    trial: Trial,
    captions: tuple[str, str],
    curves: Curves,
    side: str,
) -> None:
    """Draw the original, the samples, the reconstruction and the error, seen from ``side``.

    ``captions`` are for the middle two. If ``curves`` have several ratios, they are plotted below.
    """
    view = View(cloud.pos.numpy(), side)
    truth = fill_nearest(fields, cloud.table.columns, cloud.pos)
    rebuilt = fill_nearest(fields, trial.rebuilt, cloud.pos)
    true_colors, rebuilt_colors, error = colorize(fields, truth, rebuilt)
    with_plot = any(len(curve) > 1 for curve in curves.values())
    figure, axes = _make_figure(view, with_plot)

    draw_points(axes["original"], true_colors, view.front)
    draw_points(axes["samples"], true_colors, view.front_among(trial.samples))
    draw_points(axes["rebuilt"], rebuilt_colors, view.front)
    image = draw_errors(axes["error"], error, view.front, float(np.percentile(error, 99.5)))
    figure.colorbar(image, ax=axes["error"], shrink=0.7)

    is_color = fields[0].color or fields[0].name in splats.NAMES
    name = "colour" if is_color else fields[0].name.replace("$", "")  # "$" would begin a formula.
    for panel, caption in zip(_PANELS, (f"original {name}", *captions, "error"), strict=True):
        axes[panel].set_title(caption)
        axes[panel].set_axis_off()
    if with_plot:
        _draw_curves(axes["plot"], curves)
    save_figure(path, figure)
