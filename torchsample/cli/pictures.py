"""The picture of a reconstruction, and the plot of quality against rate."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..io import splats
from ..io.streams import atomic
from ..io.table import Array
from ..pipeline.fields.coordinates import Cloud
from ..pipeline.fields.kinds import CATEGORICAL
from ..pipeline.fields.nodata import patched
from ..pipeline.fields.schema import Field
from .render import View

Curves = dict[str, list[tuple[float, float]]]
_BACKGROUND = (0.86, 0.87, 0.89)


def _save(path: Path, figure: Figure) -> None:
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)


def _draw_curves(axes: Any, curves: Curves) -> None:
    for name, points in curves.items():
        rates, quality = np.array(sorted(points)).T
        axes.plot(100 * rates, quality, "o-", label=name)
    axes.set(xlabel="points kept (%)", ylabel="PSNR (dB)")
    axes.grid(alpha=0.3)
    axes.legend()


def plot(path: Path, curves: Curves) -> None:
    if not curves:
        raise ValueError("has no quantity whose quality could be plotted")
    figure = Figure(figsize=(6, 4), layout="constrained")
    _draw_curves(figure.subplots(), curves)
    _save(path, figure)


def _appearance(
    fields: list[Field], truth: dict[str, Array], rebuilt: dict[str, Array]
) -> tuple[Array, ...]:
    """The true and the rebuilt colours on 0..1, and the error in the field's own units."""
    field = fields[0]
    if field.color and field.span and len(fields) == 3:
        a, b = (np.stack([c[f.name] for f in fields], 1) / field.span[1] for c in (truth, rebuilt))
        return a, b, 255 * np.sqrt(np.square(a - b).mean(1))
    if splats.is_splat([field.name for field in fields]):
        a = splats.color_of(truth) / 255
        b = splats.color_of(rebuilt) / 255
        return a, b, 255 * np.sqrt(np.square(a - b).mean(1))
    a, b = (c[field.name].reshape(len(c[field.name]), -1)[:, 0] for c in (truth, rebuilt))
    if field.kind == CATEGORICAL or a.dtype.kind not in "iuf":
        a, b = np.unique(np.stack([a, b]), return_inverse=True)[1].reshape(2, -1)
        return *(colormaps["tab20"](codes * 2 % 19)[:, :3] for codes in (a, b)), (a != b) * 1.0
    a, b = (np.nan_to_num(values.astype(float), posinf=0, neginf=0) for values in (a, b))
    low, high = np.percentile(a, [1, 99])
    shades = (
        colormaps["viridis"]((values - low) / (high - low or 1.0))[:, :3] for values in (a, b)
    )
    return *shades, abs(a - b)


def panels(
    path: Path, cloud: Cloud, fields: list[Field], index: Array, rebuilt: dict[str, Array],
    captions: tuple[str, str], curves: Curves, side: str,
) -> None:  # fmt: skip
    """The original, the samples, the reconstruction and the error; and curves of several rates."""
    view = View(cloud.pos.numpy(), side)
    truth, result, error = _appearance(
        fields, *(patched(fields, columns, cloud.pos) for columns in (cloud.table.columns, rebuilt))
    )
    aspect = float(np.clip(view.shape[0] / view.shape[1], 0.25, 2.2))
    layout = [["a", "b", "c", "d"]] if aspect > 1.2 else [["a", "b"], ["c", "d"]]
    width = 14 / len(layout[0])
    heights = [width * aspect + 0.3] * len(layout)
    if max(map(len, curves.values()), default=0) > 1:
        layout = [*layout, ["plot"] * len(layout[0])]
        heights = [*heights, 4]
    figure = Figure(figsize=(15, sum(heights)), layout="constrained")
    axes = figure.subplot_mosaic(layout, height_ratios=heights)  # type: ignore[arg-type]
    name = (
        "colour"
        if fields[0].color or fields[0].name in splats.NAMES
        else fields[0].name.replace("$", "")
    )
    for key, colors, shown in (
        ("a", truth, view.front),
        ("b", truth, view.only(index)),
        ("c", result, view.front),
    ):
        axes[key].imshow(np.where(shown[..., None] >= 0, colors[shown], _BACKGROUND).clip(0, 1))
    errors = np.ma.masked_array(error[view.front], view.front < 0)
    shades = colormaps["inferno"].with_extremes(bad=_BACKGROUND)
    image = axes["d"].imshow(errors, cmap=shades, vmin=0, vmax=np.percentile(error, 99.5) or 1.0)
    figure.colorbar(image, ax=axes["d"], shrink=0.7)
    for key, caption in zip("abcd", (f"original {name}", *captions, "error"), strict=True):
        axes[key].set_title(caption)
        axes[key].set_axis_off()
    if "plot" in axes:
        _draw_curves(axes["plot"], curves)
    _save(path, figure)
