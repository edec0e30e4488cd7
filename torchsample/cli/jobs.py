"""The commands ``thin``, ``transfer`` and ``fill``."""

from argparse import Namespace

from ..pipeline import file_jobs
from ..pipeline.options import checked_thinning, checked_transfer, tile_memory
from ..pipeline.tiles.executors import executor_for
from .terminal import printable, show
from .wishes import wishes_of


def thin(args: Namespace) -> None:
    thinning = checked_thinning(args.method, args.ratio, args.count, args.spacing, args.degrees)
    memory = tile_memory(args.memory, args.scheduler)
    with executor_for(args.scheduler) as executor:
        kept, points = file_jobs.thin(
            args.input, args.output, args.columns, thinning, memory, executor
        )
    show(printable(f"{args.output}: {kept} of {points} points"))


def transfer(args: Namespace) -> None:
    options = checked_transfer(
        wishes_of(args), args.overwrite, args.prefix, args.max_distance, args.degrees
    )
    files = (args.source, args.target), args.output, (args.columns, args.target_columns)
    with executor_for(args.scheduler) as executor:
        names, points = file_jobs.transfer(
            *files, options, tile_memory(args.memory, args.scheduler), executor
        )
    show(printable(f"{args.output}: {points} points with {', '.join(names)}"))


def fill(args: Namespace) -> None:
    options = wishes_of(args), args.order, args.degrees
    names, points = file_jobs.fill(args.input, args.output, args.columns, *options)
    show(printable(f"{args.output}: filled {', '.join(names) or 'nothing'} at {points} points"))
