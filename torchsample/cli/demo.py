"""The command ``demo``."""

from argparse import Namespace

import numpy as np
import torch

from ..io import PointCloud
from ..io.conversion import to_table
from ..pipeline.fields.coordinates import MetricCloud
from ..pipeline.fields.schema import FieldOptions, choose_fields
from ..pipeline.samples.select import Stopwatch
from .arguments import parse
from .evaluate import run_and_report
from .paths import check_picture
from .terminal import show


def vase(points: int) -> PointCloud:
    """Generate a painted vase, with points spread at random over its surface."""
    rng = np.random.default_rng(0)
    profile = np.linspace(0, 1, 1000)
    radii = 0.2 + 0.11 * np.sin(7.2 * profile - 0.7) - 0.04 * profile
    area = np.cumsum(radii * np.hypot(1, np.gradient(radii, profile)))
    height = np.interp(rng.uniform(0, area[-1], points), area, profile)
    angle = rng.uniform(0, 2 * np.pi, points)
    radius = np.interp(height, profile, radii)
    pos = np.stack([radius * np.cos(angle), height, radius * np.sin(angle)], 1)
    glaze = np.array([238, 228, 205]) + np.outer(height, [-20, -45, -95])
    petals = np.sin(9 * angle) * np.sin(34 * height) + 0.45 * np.sin(27 * angle + 60 * height)
    waves = np.sin(110 * height + 2 * np.sin(12 * angle))
    # A paint covers the glaze where its pattern is positive.
    blue_pattern = np.minimum(petals - 0.35, 20 * (0.21 - abs(height - 0.33)))
    red_pattern = np.minimum(waves, 20 * (height - 0.62))
    color = glaze
    for paint, pattern in (([28, 72, 150], blue_pattern), ([178, 58, 44], red_pattern)):
        color = color + (np.array(paint) - color) * (0.5 + 0.5 * np.tanh(5 * pattern))[:, None]
    color *= (0.72 + 0.28 * np.cos(angle - 1.9))[:, None]  # Light from one side.
    return PointCloud(torch.from_numpy(pos).float(), torch.from_numpy(color.round()))


def demo(args: Namespace) -> None:
    check_picture(args.picture)
    watch = Stopwatch()
    options = parse(["evaluate", "vase", "--view", "z"])
    with watch("read"):
        made = vase(args.points)
    cloud = MetricCloud(made.pos, to_table(made))
    options.picture = args.picture
    options.json = args.json
    fields = choose_fields(cloud.table, FieldOptions())
    run_and_report(cloud, fields, "a generated vase", options, watch["read"])
    if not args.json:
        show(f"saved {args.picture}")
