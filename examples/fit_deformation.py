"""Fit a deformation through a few control points, by gradient descent.

    python examples/fit_deformation.py [--picture OUT.png]

A sheet is bent and twisted. Each method carries the displacements of its control points to the
whole sheet, and learns both those displacements and where the control points lie. The error is
measured on a grid of other points than those that it was fitted to.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsample as ts

LINES = 21  # Of the grid in the picture, in each direction.
Warp = Callable[[Tensor], Tensor]


def deform(pos: Tensor) -> Tensor:
    """Twist the square [-1, 1]^2 about a point, and bend it into an arch."""
    offset = pos - torch.tensor([0.3, 0.1])
    angle = 0.9 * (-2.5 * offset.square().sum(1)).exp()
    turned = torch.view_as_complex(offset) * torch.polar(torch.ones_like(angle), angle)
    x, y = (torch.view_as_real(turned) + pos - offset).T
    return torch.stack([(2.2 + y) * (x / 2).sin(), (2.2 + y) * (x / 2).cos() - 2.2], 1)


def by_spline(shift: Tensor, controls: Tensor, pos: Tensor, log_width: Tensor) -> Tensor:
    return ts.upsample(shift, controls, pos, weights="spline")


def by_three_neighbours(shift: Tensor, controls: Tensor, pos: Tensor, log_width: Tensor) -> Tensor:
    """3NN, written out so that its weights too have a gradient in the control points."""
    sources = ts.knn_table(controls, pos, 3)[0]
    weight = 1 / (controls[sources] - pos[:, None]).square().sum(2).clamp(min=1e-12)
    return ts.weighted_sum(shift, sources, weight / weight.sum(1, keepdim=True))


def by_gaussians(shift: Tensor, controls: Tensor, pos: Tensor, log_width: Tensor) -> Tensor:
    """Gaussian skinning from all control points, each of which also learns its width."""
    squares = (controls - pos[:, None]).square().sum(2)
    return (-0.5 * squares / (2 * log_width).exp()).softmax(1) @ shift


METHODS = {"3NN": by_three_neighbours, "Gaussian skinning": by_gaussians, "Spline": by_spline}


def fit(
    method: Callable[..., Tensor], pos: Tensor, count: int, steps: int, moving: bool
) -> tuple[Warp, Tensor]:
    """Return the fitted deformation, and its control points, which stay put unless ``moving``."""
    goal = deform(pos)
    index = ts.fps(pos, num_samples=count)
    controls = pos[index].requires_grad_(moving)
    shift = (goal - pos)[index].requires_grad_()
    log_width = torch.full((count,), count**-0.5).log().requires_grad_()

    def warp(points: Tensor) -> Tensor:
        return points + method(shift, controls, points, log_width)

    optimiser = torch.optim.Adam([controls, shift, log_width], 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (warp(pos) - goal).square().mean().log().backward()
        optimiser.step()
        schedule.step()
    return warp, controls


def make_lines() -> Tensor:
    """Return the points along the lines of a grid, line after line."""
    along = torch.cartesian_prod(torch.linspace(-1, 1, LINES), torch.linspace(-1, 1, 200))
    return torch.cat([along, along.flip(1)])


@torch.no_grad()
def measure_error(warp: Warp, pos: Tensor) -> float:
    """Return the root mean square of the error, as a share of that of the displacement."""
    return float((warp(pos) - deform(pos)).norm() / (deform(pos) - pos).norm())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--controls", type=int, default=25)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--picture", type=Path, default=Path("deformation.png"))
    args = parser.parse_args()
    torch.manual_seed(0)
    pos = 2 * torch.rand(2000, 2) - 1
    lines = make_lines()
    truth = deform(lines)

    figure = Figure(figsize=(15, 4.1), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, (name, method) in zip(panels, METHODS.items(), strict=True):
        held, _ = fit(method, pos, args.controls, args.steps, moving=False)
        warp, controls = fit(method, pos, args.controls, args.steps, moving=True)
        title = f"{name}: error {measure_error(warp, lines):.1%}"
        print(f"{title}, or {measure_error(held, lines):.1%} if the control points stay put")
        with torch.no_grad():
            fitted = warp(lines)
            handles = warp(controls)
        axes.plot(*truth.view(2 * LINES, -1, 2).permute(2, 1, 0), color="tab:orange", linewidth=1)
        axes.plot(*fitted.view(2 * LINES, -1, 2).permute(2, 1, 0), color="black", linewidth=1)
        axes.scatter(*handles.T, color="tab:blue", zorder=3)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig(args.picture, dpi=70)


if __name__ == "__main__":
    main()
