"""What goes to standard error: warnings, errors and the progress bar."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_bars: list[Any] = []


def printable(text: str) -> str:
    """One line, in which a file's bytes cannot steer the terminal."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def _clear() -> None:
    for bar in _bars:
        bar.clear()


def show(text: str) -> None:
    _clear()
    print(text, flush=True)


def say(text: str) -> None:
    _clear()
    print(f"torchsample: {printable(text)}", file=sys.stderr, flush=True)


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        say(f"warning: {note}")


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return (
            "out of memory; sample, reconstruct, thin and transfer can work in tiles with --memory"
        )
    return str(error) if isinstance(error, (ValueError, OSError, ImportError)) else repr(error)


def table(rows: list[list[str]]) -> str:
    """The first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


@contextmanager
def _progress_bar() -> Iterator[None]:
    from tqdm import tqdm

    from .._core.progress import progress

    layout = "{desc:<11}{percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(total=1, leave=False, bar_format=layout, miniters=0) as bar:

        def advance(stage: str, fraction: float) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update(fraction - bar.n)

        _bars.append(bar)
        try:
            with progress(advance):
                yield
        finally:
            _bars.remove(bar)


@contextmanager
def _compilation_notice() -> Iterator[None]:
    from numba.core import event

    class Notice(event.Listener):
        given = False

        def on_start(self, _: Any) -> None:
            if not self.given:
                self.given = True
                say("compiling kernels for this machine; they are cached for later runs")

        def on_end(self, _: Any) -> None:
            """One notice serves the whole run."""

    with event.install_listener("numba:compile", Notice()):
        yield


@contextmanager
def reporting() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: warn([str(message)])
        stack.enter_context(_compilation_notice())
        if sys.stderr.isatty():
            stack.enter_context(_progress_bar())
        yield
