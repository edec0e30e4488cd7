"""The commands ``encode`` and ``decode``."""

from argparse import Namespace

from .. import codec
from ..io import PointCloud
from ..io.formats import check_writable, naming, open_input, read_with_notes, write_table
from ..io.streams import atomic
from ..io.table import EIGHT_BITS, to_table
from .paths import check_output
from .terminal import printable, show, warn


def encode(args: Namespace) -> None:
    check_output(args.output, args.input)
    cloud, notes = read_with_notes(args.input, args.columns)
    with naming(args.input):
        if cloud.color is None:
            raise ValueError("has no colour to encode")
        options = {name: getattr(args, name) for name in ("step", "ratio", "mode", "voxel_size")}
        data = codec.encode(cloud.pos, cloud.color.clamp(0, 255), **options)
    if cloud.attributes:
        notes.append(f"a stream holds colour only, not {', '.join(cloud.attributes)}")
    with atomic(args.output) as file:
        file.write(data)
    warn(notes)
    rate = 8 * len(data) / max(len(cloud), 1)
    show(printable(f"{args.output}: {len(data)} bytes, {rate:.3f} bits per point"))


def decode(args: Namespace) -> None:
    check_writable(args.output)
    check_output(args.output, args.input, args.geometry)
    with open_input(args.input) as file:
        data = file.read()
    cloud, notes = read_with_notes(args.geometry, args.columns)
    with naming(args.input):
        color = codec.decode(data, cloud.pos)
    result = PointCloud(cloud.pos, color, cloud.attributes, {**cloud.metadata, "color": EIGHT_BITS})
    warn(notes + write_table(args.output, to_table(result)))
    show(printable(f"{args.output}: {len(result)} points"))
