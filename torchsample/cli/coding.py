"""The commands ``encode`` and ``decode``."""

from argparse import Namespace

import numpy as np
import torch

from .. import codec
from .._core.notices import warn
from ..codec import stream
from ..codec.api import encoded
from ..codec.voxels import voxelise
from ..io import splats
from ..io.conversion import from_table, positions
from ..io.errors import about_file, allowing_loss, lose, mix, prefix_errors
from ..io.formats import suffix_of, write_table
from ..io.paths import check_output
from ..io.streams import atomic, open_input
from ..io.table import AXES, CHANNELS, EIGHT_BITS, Array, Table
from ..pipeline.fields.coordinates import frame_of
from ..pipeline.fields.stack import batch_of
from ..pipeline.options import checked_output
from ..pipeline.samples.evaluation import color_scores
from ..pipeline.tiles.chunks import read_whole_file
from .inputs import reading_options
from .terminal import printable, show, warnings_on_success


def _is_splat(table: Table) -> bool:
    return "color" not in table.metadata and splats.is_splat(table.columns)


def _color(table: Table) -> Array:
    if _is_splat(table):
        color = splats.color_of(table.columns)
    elif (own := from_table(table).color) is not None:
        color = own.numpy()
    else:
        raise ValueError("has no colour to encode")
    if clipped := np.count_nonzero(~(abs(color - 127.5) <= 128).all(1)):
        lose(f"a stream holds colour from black to white, and {clipped} points lie beyond that")
    return np.nan_to_num(color).clip(0, 255)


def _check_voxels(table: Table, pos: Array, args: Namespace) -> None:
    """Refuse voxels that are no cubes, or that would average the clouds of a stack."""
    if args.voxel_size and frame_of(table, args.degrees).height_unit is not None:
        raise ValueError(
            "its x and y are degrees, which give no cubic voxels; reproject it, or give "
            "--no-degrees to cut all three axes by the same number"
        )
    if (batch := batch_of(table)) is not None:
        voxels = voxelise(pos.astype(np.float64), args.voxel_size or 0)
        if len(np.unique(np.c_[voxels.of_point, batch.numpy()], axis=0)) > len(voxels.keys):
            mix("its clouds overlap, and a stream has one colour for each voxel", args.allow_mixing)


def _warn_of_the_rest(table: Table, voxels: int, voxel_size: float | None) -> None:
    coded = (*AXES, *(splats.NAMES if _is_splat(table) else CHANNELS))
    if others := [name for name in table.columns if name not in coded]:
        warn(f"a stream holds colour only, not {', '.join(others)}")
    if 2 * voxels < len(table):
        advice = "; a smaller --voxel-size keeps more" if voxel_size else ""
        warn(f"{len(table)} points merge into {voxels} voxels, each of one colour{advice}")


@warnings_on_success()
def encode(args: Namespace) -> None:
    check_output(args.output, args.input, force=args.force)
    table = read_whole_file(args.input, reading_options(args))
    pos = positions(table)
    with about_file(args.input), allowing_loss(args.allow_loss):
        color = torch.from_numpy(_color(table))
        _check_voxels(table, pos, args)
        data, decoded = encoded(
            torch.from_numpy(pos), color, args.step, args.ratio, args.mode, args.voxel_size
        )
    with atomic(args.output) as file:
        file.write(data)
    _warn_of_the_rest(table, stream.unpack(data)[0].voxels, args.voxel_size)
    rate = 8 * len(data) / len(table)
    scores = color_scores(list((decoded - color.double()).numpy().T), 255)
    quality = f"PSNR_Y {scores['psnr_y']:.2f} dB, PSNR_rgb {scores['psnr_rgb']:.2f} dB at peak 255"
    show(printable(f"{args.output}: {len(data)} bytes, {rate:.3f} bits per point, {quality}"))


@warnings_on_success()
def decode(args: Namespace) -> None:
    output = checked_output(args.output, args.input, args.geometry, force=args.force)
    with open_input(args.input) as file:
        data = file.read()
    table = read_whole_file(args.geometry, reading_options(args))
    with prefix_errors(args.input):
        color = codec.decode(data, torch.from_numpy(positions(table))).numpy()
    is_splat = _is_splat(table)
    if is_splat:
        table.columns |= splats.terms_of(color)
    # Viewers of splats expect their record as it was.
    if not is_splat or table.metadata.get("format") != suffix_of(output):
        axes = {axis: table.columns[axis] for axis in AXES}
        channels = dict(zip(CHANNELS, color.T, strict=True))
        table.columns = axes | channels | table.columns | channels
        table.metadata["color"] = EIGHT_BITS
    with allowing_loss(args.allow_loss):
        write_table(output, table)
    show(printable(f"{output}: {len(table)} points"))
