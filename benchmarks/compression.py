"""The bits and the speed of the colour codec; writes docs/performance.md."""

from functools import partial

import numpy as np
import torch
from common import arguments, load, machine, publish, quick_fps, seconds, table
from curves import STEPS, Curve, measure, saving
from published import GPCC, MPEG
from torch import Tensor

import torchsample as ts
from torchsample.codec import predictive, rlgr
from torchsample.codec.api import voxel_colors
from torchsample.codec.voxels import voxelise

PARTS = {
    "parents": "prediction from the coarser level",
    "rate_distortion": "quantising by rate-distortion cost",
    "graph": "interpolation on the level's graph",
    "refinement": "refinement after each level",
    "luma": "luma guiding chroma",
    "chroma_rate": "a chroma rate for each cloud",
}


def ablated_curves(pos: Tensor, color: Tensor, num_parts: int) -> tuple[Curve, Curve]:
    """Code with only the first of PARTS, and return the curves of RLGR and the arithmetic coder."""
    voxels = voxelise(pos.double().numpy(), 0)
    rgb = voxel_colors(color, voxels)
    container = len(ts.codec.encode(pos[:0], color[:0], step=8))  # The bytes around a payload.
    tools = predictive.Tools(**{part: place < num_parts for place, part in enumerate(PARTS)})
    with_rlgr = []
    with_arithmetic = []
    for step in STEPS:
        payload, decoded, levels = predictive.encode(voxels, rgb, step, tools)
        rebuilt = torch.from_numpy(decoded[voxels.of_point]).clamp(0, 255).round()
        quality = float(ts.psnr(rebuilt, color))
        rlgr_bytes = sum(len(rlgr.encode(channel)) for channel in np.concatenate(levels, 1))
        with_rlgr.append((8 * (rlgr_bytes + container) / len(pos), quality))
        with_arithmetic.append((8 * (len(payload) + container) / len(pos), quality))
    return with_rlgr, with_arithmetic


def savings(pos: Tensor, color: Tensor, name: str) -> dict[str, str]:
    """Add the parts one by one, and return the percentage that each saves over mode "full"."""
    with_rlgr, with_arithmetic = ablated_curves(pos, color, 0)
    curves = {
        "RAHT on orthonormal colour axes, RLGR": with_rlgr,
        "with context-adaptive arithmetic coding": with_arithmetic,
    }
    for num_parts, part in enumerate(PARTS.values(), 1):
        _, curves[f"and {part}"] = ablated_curves(pos, color, num_parts)
    curves['**mode `"best"`**, all of these'] = measure(pos, color, "best")
    anchor = measure(pos, color, "full")
    cells = {row: f"{saving(anchor, curve):.1f}" for row, curve in curves.items()}
    cells["G-PCC"] = f"{saving(anchor, GPCC[name][1:]):.1f}" if name in GPCC else ""
    return cells


def mpeg_rows(pos: Tensor, color: Tensor, name: str) -> list[list[str]]:
    """Compare the bits of mode "best" with published points, in MPEG's measures on BT.709."""
    luma = torch.tensor([0.2126, 0.7152, 0.0722], dtype=torch.float64)
    red, _, blue = torch.eye(3)
    to_yuv = torch.stack([luma, (blue - luma) / 1.8556, (red - luma) / 1.5748])
    ours = []  # Bits per point, Y-PSNR and YUV-PSNR, as in MPEG.
    for step in (6, 11, 20, 36, 64):
        data = ts.codec.encode(pos, color, step=step)
        error = (ts.codec.decode(data, pos).double() - color) @ to_yuv.T
        y, u, v = (10 * (255**2 / error.square().mean(0)).log10()).tolist()
        ours.append((8 * len(data) / len(pos), y, (6 * y + u + v) / 8))
    rows = []
    for (cloud, codec), theirs in MPEG.items():
        if cloud != name:
            continue
        row = [f"{codec}, {name}"]
        for column in (1, 2):
            their_curve = [(point[0], point[column]) for point in theirs]
            our_curve = [(point[0], point[column]) for point in ours]
            row.append(f"{-saving(their_curve, our_curve):+.0f}%")
        rows.append(row)
    return rows


def times(pos: Tensor, color: Tensor) -> dict[str, str]:
    """Time each mode's encoder and decoder, relative to QuickFPS at 25%."""
    peer = seconds(partial(quick_fps, pos, 0.25))
    cells = {}
    for mode in ("best", "paper", "uniform", "full"):
        encode = partial(ts.codec.encode, pos, color, step=16, mode=mode)
        decode = partial(ts.codec.decode, encode(), pos)
        cells[f'`"{mode}"`'] = " / ".join(
            f"{seconds(job, 2) / peer:.2f}" for job in (encode, decode)
        )
    return cells


def table_by_cloud(title: str, columns: dict[str, dict[str, str]]) -> str:
    """Make a table with a column for each cloud, from its cells by row."""
    row_titles = next(iter(columns.values()))
    rows = [[row, *(cells[row] for cells in columns.values())] for row in row_titles]
    return table([title, *columns], rows)


def main() -> None:
    args = arguments(__doc__, "coloured clouds on an integer grid")
    clouds = {path.stem: load(path) for path in args.clouds}
    write = partial(publish, args.docs / "performance.md")

    rows = [row for name, (pos, color) in clouds.items() for row in mpeg_rows(pos, color, name)]
    write("mpeg", table(["Change in bits, against", "At equal Y-PSNR", "At equal YUV-PSNR"], rows))

    columns = {name: times(pos, color) for name, (pos, color) in clouds.items()}
    speed = table_by_cloud("Encoding / decoding time, relative to QuickFPS", columns)
    write("codec speed", f"{speed}\n\nMeasured on {machine()}.")

    columns = {name: savings(pos, color, name) for name, (pos, color) in clouds.items()}
    write("parts", table_by_cloud("Bitrate saved, %", columns))


if __name__ == "__main__":
    main()
