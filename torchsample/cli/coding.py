"""The commands ``encode`` and ``decode``."""

from argparse import Namespace

import torch
from torch import Tensor

from .. import codec, io
from .._core.notices import warn
from ..codec import stream
from ..codec.api import encoded
from ..io import PointCloud, splats
from ..io.conversion import as_array
from ..io.errors import prefix_errors
from ..io.formats import check_writable
from ..io.paths import check_output
from ..io.streams import atomic, open_input
from ..io.table import EIGHT_BITS, Table
from ..pipeline.fields.stack import BATCH, is_stack
from ..pipeline.samples.evaluation import color_scores
from .terminal import printable, show


def _is_splat(cloud: PointCloud) -> bool:
    return cloud.color is None and splats.is_splat(cloud.attributes)


def _color(cloud: PointCloud) -> Tensor:
    if _is_splat(cloud):
        return torch.from_numpy(splats.color_of(cloud.attributes))
    if cloud.color is None:
        raise ValueError("has no colour to encode")
    return cloud.color.clamp(0, 255)


def _warn_of_losses(cloud: PointCloud, voxels: int, voxel_size: float | None) -> None:
    encoded_fields = splats.NAMES if _is_splat(cloud) else ()
    if others := [name for name in cloud.attributes if name not in encoded_fields]:
        warn(f"a stream holds colour only, not {', '.join(others)}")
    if BATCH in cloud.attributes and is_stack(Table({BATCH: as_array(cloud.attributes[BATCH])})):
        warn("the clouds of the stack are coded as one, so their colours mix where they overlap")
    if 2 * voxels < len(cloud):
        advice = "; a smaller --voxel-size keeps more" if voxel_size else ""
        warn(f"{len(cloud)} points merge into {voxels} voxels, each of one colour{advice}")


def encode(args: Namespace) -> None:
    check_output(args.output, args.input)
    cloud = io.read(args.input, columns=args.columns)
    with prefix_errors(args.input):
        color = _color(cloud)
        data, decoded = encoded(cloud.pos, color, args.step, args.ratio, args.mode, args.voxel_size)
    with atomic(args.output) as file:
        file.write(data)
    _warn_of_losses(cloud, stream.unpack(data)[0].voxels, args.voxel_size)
    rate = 8 * len(data) / max(len(cloud), 1)
    scores = color_scores(list((decoded - color.double()).numpy().T), 255)
    quality = f"PSNR_Y {scores['psnr_y']:.2f} dB, PSNR_rgb {scores['psnr_rgb']:.2f} dB at peak 255"
    show(printable(f"{args.output}: {len(data)} bytes, {rate:.3f} bits per point, {quality}"))


def decode(args: Namespace) -> None:
    check_writable(args.output)
    check_output(args.output, args.input, args.geometry)
    with open_input(args.input) as file:
        data = file.read()
    cloud = io.read(args.geometry, columns=args.columns)
    with prefix_errors(args.input):
        color = codec.decode(data, cloud.pos)
    terms = splats.terms_of(color.numpy()) if _is_splat(cloud) else {}
    attributes = cloud.attributes | terms
    result = PointCloud(cloud.pos, color, attributes, {**cloud.metadata, "color": EIGHT_BITS})
    io.write(args.output, result)
    show(printable(f"{args.output}: {len(result)} points"))
