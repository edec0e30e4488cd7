"""The commands ``transfer`` and ``fill``."""

from argparse import Namespace

from ..pipeline import transfer_file
from ..pipeline.filling.api import fill_file
from .fields import field_keywords, field_options
from .terminal import printable, show


def transfer(args: Namespace) -> None:
    names, points = transfer_file(
        args.source,
        args.target,
        args.output,
        overwrite=args.overwrite,
        prefix=args.prefix,
        max_distance=args.max_distance,
        degrees=args.degrees,
        columns=args.columns,
        target_columns=args.target_columns,
        memory=args.memory,
        scheduler=args.scheduler,
        **field_keywords(args),
    )
    show(printable(f"{args.output}: {points} points with {', '.join(names)}"))


def fill(args: Namespace) -> None:
    names, points = fill_file(
        args.input, args.output, args.columns, field_options(args), args.order, args.degrees
    )
    show(printable(f"{args.output}: filled {', '.join(names) or 'nothing'} at {points} points"))
