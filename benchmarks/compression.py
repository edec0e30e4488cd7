"""What each part of mode "best" gains, and the codec's speed; writes into docs/codec.md."""

from functools import partial

import numpy as np
import torch
from common import arguments, load, machine, publish, quick_fps, seconds, table
from curves import STEPS, measure, saving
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


def savings(pos: Tensor, color: Tensor, name: str) -> dict[str, float | str]:
    voxels = voxelise(pos.double().numpy(), 0)
    anchor = measure(pos, color, "full")
    rgb = voxel_colors(color, voxels)
    frame = len(ts.codec.encode(pos[:0], color[:0], step=8))

    def curves(used: int) -> tuple[float, float]:
        """The savings with the first parts, under RLGR and under the arithmetic coder."""
        tools = predictive.Tools(**{part: place < used for place, part in enumerate(PARTS)})
        plain, coded = [], []
        for step in STEPS:
            payload, decoded, levels = predictive.encode(voxels, rgb, step, tools)
            quality = float(
                ts.psnr(torch.from_numpy(decoded[voxels.of_point]).clamp(0, 255).round(), color)
            )
            size = sum(len(rlgr.encode(channel)) for channel in np.concatenate(levels, 1))
            plain.append((8 * (size + frame) / len(pos), quality))
            coded.append((8 * (len(payload) + frame) / len(pos), quality))
        return saving(anchor, plain), saving(anchor, coded)

    rows: dict[str, float | str] = {}
    (
        rows["RAHT on orthonormal colour axes, RLGR"],
        rows["with context-adaptive arithmetic coding"],
    ) = curves(0)
    for used, part in enumerate(PARTS.values(), 1):
        rows[f"and {part}"] = curves(used)[1]
    rows['**mode `"best"`**, all of these'] = saving(anchor, measure(pos, color, "best"))
    rows["G-PCC"] = saving(anchor, GPCC[name][1:]) if name in GPCC else ""
    return rows


def mpeg_rows(pos: Tensor, color: Tensor, name: str) -> list[list[str]]:
    """The bits of mode "best" against published points, in MPEG's measures on BT.709."""
    luma = torch.tensor([0.2126, 0.7152, 0.0722], dtype=torch.float64)
    axes = torch.stack([luma, (torch.eye(3)[2] - luma) / 1.8556, (torch.eye(3)[0] - luma) / 1.5748])
    ours = []
    for step in (6, 11, 20, 36, 64):
        data = ts.codec.encode(pos, color, step=step)
        error = (ts.codec.decode(data, pos).double() - color) @ axes.T
        y, u, v = (10 * (255**2 / error.square().mean(0)).log10()).tolist()
        ours.append((8 * len(data) / len(pos), y, (6 * y + u + v) / 8))
    rows = []
    for (cloud, codec), points in MPEG.items():
        if cloud == name:
            curves = ([[(p[0], p[n]) for p in curve] for curve in (points, ours)] for n in (1, 2))
            rows.append([f"{codec}, {name}", *(f"{-saving(*pair):+.0f}%" for pair in curves)])
    return rows


def times(pos: Tensor, color: Tensor) -> dict[str, str]:
    peer = seconds(partial(quick_fps, pos, 0.25))
    rows = {}
    for mode in ("best", "paper", "uniform", "full"):
        encode = partial(ts.codec.encode, pos, color, step=16, mode=mode)
        jobs = encode, partial(ts.codec.decode, encode(), pos)
        rows[f'`"{mode}"`'] = " / ".join(f"{seconds(job, 2) / peer:.2f}" for job in jobs)
    return rows


def main() -> None:
    args = arguments(__doc__, "coloured clouds on an integer grid")
    clouds = {path.stem: load(path) for path in args.clouds}
    write = partial(publish, args.docs / "codec.md")

    def side_by_side(title: str, columns: list[dict]) -> str:
        rows = (
            [row, *(f"{c[row]:.1f}" if isinstance(c[row], float) else c[row] for c in columns)]
            for row in columns[0]
        )
        return table([title, *clouds], rows)

    rows = [row for name, cloud in clouds.items() for row in mpeg_rows(*cloud, name)]
    write("mpeg", table(["Our bits against", "At equal Y-PSNR", "At equal YUV-PSNR"], rows))
    speed = side_by_side(
        "Encoding / decoding, over QuickFPS", [times(*cloud) for cloud in clouds.values()]
    )
    write("speed", f"{speed}\n\nMeasured on {machine()}.")
    write(
        "parts",
        side_by_side("Bitrate saved, %", [savings(*cloud, name) for name, cloud in clouds.items()]),
    )


if __name__ == "__main__":
    main()
