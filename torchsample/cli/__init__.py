"""The ``torchsample`` command. Each subcommand parses, calls the library, and prints."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from io import TextIOWrapper

from .arguments import parse
from .terminal import describe, reporting, say


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    args = parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        # A command's module is imported only now, as some of them load numba.
        module, function = args.run.split(":")
        command = getattr(import_module(f".{module}", __name__), function)
        with reporting():
            status = command(args) or 0
        sys.stdout.flush()
        return int(status)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # The reader has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        say(f"error: {describe(error)}")
        return 1
