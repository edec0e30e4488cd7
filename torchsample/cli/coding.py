"""The commands ``encode`` and ``decode``."""

from argparse import Namespace

import torch
from torch import Tensor

from .. import codec
from ..codec import stream
from ..codec.api import encoded
from ..io import PointCloud, splats
from ..io.conversion import to_table
from ..io.formats import check_writable, naming, open_input, read_with_notes, write_table
from ..io.paths import check_output
from ..io.streams import atomic
from ..io.table import EIGHT_BITS
from ..pipeline.samples.evaluation import color_scores
from .terminal import printable, show, warn


def _is_splat(cloud: PointCloud) -> bool:
    return cloud.color is None and splats.is_splat(cloud.attributes)


def _color(cloud: PointCloud) -> Tensor:
    if _is_splat(cloud):
        return torch.from_numpy(splats.color_of(cloud.attributes))
    if cloud.color is None:
        raise ValueError("has no colour to encode")
    return cloud.color.clamp(0, 255)


def encode(args: Namespace) -> None:
    check_output(args.output, args.input)
    cloud, notes = read_with_notes(args.input, args.columns)
    with naming(args.input):
        color = _color(cloud)
        data, decoded = encoded(cloud.pos, color, args.step, args.ratio, args.mode, args.voxel_size)
    if others := [n for n in cloud.attributes if not (_is_splat(cloud) and n in splats.NAMES)]:
        notes.append(f"a stream holds colour only, not {', '.join(others)}")
    if 2 * (voxels := stream.unpack(data)[0].voxels) < len(cloud):
        advice = "; a smaller --voxel-size keeps more" * bool(args.voxel_size)
        notes.append(f"{len(cloud)} points merge into {voxels} voxels, each of one colour{advice}")
    with atomic(args.output) as file:
        file.write(data)
    warn(notes)
    rate = 8 * len(data) / max(len(cloud), 1)
    scores = color_scores(list((decoded - color.double()).numpy().T), 255)
    quality = f"PSNR_Y {scores['psnr_y']:.2f} dB, PSNR_rgb {scores['psnr_rgb']:.2f} dB at peak 255"
    show(printable(f"{args.output}: {len(data)} bytes, {rate:.3f} bits per point, {quality}"))


def decode(args: Namespace) -> None:
    check_writable(args.output)
    check_output(args.output, args.input, args.geometry)
    with open_input(args.input) as file:
        data = file.read()
    cloud, notes = read_with_notes(args.geometry, args.columns)
    with naming(args.input):
        color = codec.decode(data, cloud.pos)
    terms = splats.terms_of(color.numpy()) if _is_splat(cloud) else {}
    attributes = cloud.attributes | terms
    result = PointCloud(cloud.pos, color, attributes, {**cloud.metadata, "color": EIGHT_BITS})
    warn(notes + write_table(args.output, to_table(result)))
    show(printable(f"{args.output}: {len(result)} points"))
