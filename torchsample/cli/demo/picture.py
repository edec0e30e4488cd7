"""The demo's picture: a row for the mesh, and one for the cloud."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from ...pipeline.fields.coordinates import MetricCloud
from ...pipeline.fields.schema import Field
from ...pipeline.samples.evaluation import Trial
from ..pictures import colorize, draw_errors, draw_points, save_figure
from ..render import View
from .scenes import Mesh


def _draw_mesh(panels: Any, mesh: Mesh, fields: dict[str, Tensor]) -> None:
    x, y = mesh.pos.numpy().T
    low, high = mesh.temperature.aminmax()
    for axes, (title, values) in zip(panels, fields.items(), strict=True):
        axes.tripcolor(
            x, np.log10(y), mesh.face.T, values, shading="gouraud", vmin=low, vmax=high,
            cmap="turbo",
        )  # fmt: skip
        axes.set(title=title, xticks=[], yticks=[])
        axes.margins(0)
    panels[0].set_yticks([-5, -3, -1], ["0.00001", "0.001", "0.1"])
    panels[0].set_ylabel("distance from the wall")


def _draw_cloud(panels: Any, cloud: MetricCloud, fields: list[Field], trials: list[Trial]) -> None:
    view = View(cloud.pos.numpy(), "z")
    ours, usual = trials
    truth, rebuilt, our_error = colorize(fields, cloud.table.columns, ours.rebuilt)
    usual_error = colorize(fields, cloud.table.columns, usual.rebuilt)[2]
    brightest = float(np.percentile(usual_error, 99.5))
    draw_points(panels[0], truth, view.front)
    draw_points(panels[1], truth, view.front_among(ours.samples))
    draw_points(panels[2], rebuilt, view.front)
    draw_errors(panels[3], usual_error, view.front, brightest)
    draw_errors(panels[4], our_error, view.front, brightest)
    titles = [
        "a coloured cloud",
        "a quarter of its points",
        "rebuilt from them",
        f"error of FPS + 3NN, {usual.figures['psnr_y']:.1f} dB",
        f"our error, {ours.figures['psnr_y']:.1f} dB",
    ]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title)
        axes.set_axis_off()


def save_picture(
    path: Path,
    mesh: Mesh,
    rebuilt: dict[str, Tensor],
    errors: dict[str, float],
    cloud: MetricCloud,
    fields: list[Field],
    trials: list[Trial],
) -> None:
    """Draw the mesh's field as each method ``rebuilt`` it, and below it the cloud's ``trials``."""
    figure = Figure(figsize=(13, 7), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=[2, 3])
    above = figure.add_subfigure(rows[0])
    below = figure.add_subfigure(rows[1])
    titled = {f"{name}, from 25%: {errors[name]:.1%} off": rebuilt[name] for name in rebuilt}
    _draw_mesh(above.subplots(1, 3), mesh, {"temperature on a mesh": mesh.temperature, **titled})
    _draw_cloud(below.subplots(1, 5), cloud, fields, trials)
    save_figure(path, figure)
