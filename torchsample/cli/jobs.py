"""The commands ``transfer`` and ``fill``."""

from argparse import Namespace

from ..io.errors import allowing_loss
from ..pipeline import transfer_file
from ..pipeline.filling.api import fill_file
from ..pipeline.options import checked_output
from .inputs import field_keywords, field_options, reading_keywords, reading_options
from .terminal import printable, show, warnings_on_success


@warnings_on_success()
def transfer(args: Namespace) -> None:
    names, points = transfer_file(
        args.source,
        args.target,
        args.output,
        overwrite=args.overwrite,
        prefix=args.prefix,
        max_distance=args.max_distance,
        degrees=args.degrees,
        target_columns=args.target_columns,
        target_axes=args.target_axes,
        force=args.force,
        allow_loss=args.allow_loss,
        allow_mixing=args.allow_mixing,
        memory=args.memory,
        scheduler=args.scheduler,
        **reading_keywords(args),
        **field_keywords(args),
    )
    show(printable(f"{args.output}: {points} points with {', '.join(names)}"))


@warnings_on_success()
def fill(args: Namespace) -> None:
    output = checked_output(args.output, args.input, force=args.force)
    reading = reading_options(args)
    with allowing_loss(args.allow_loss):
        names, points = fill_file(
            args.input, output, reading, field_options(args), args.order, args.degrees
        )
    show(printable(f"{args.output}: filled {', '.join(names) or 'nothing'} at {points} points"))
