"""What a command prints: results to standard output, and all else to standard error."""

import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from .._core.notices import collect_warnings, reissue_warnings
from .._core.progress import progress

_bars: list[Any] = []  # The progress bar while there is one, which other output must clear.


def printable(text: str) -> str:
    """Return ``text`` as one line, in which a file's bytes cannot steer the terminal."""

    def replace(character: str) -> str:
        return " " if character.isspace() else "?"

    return "".join(each if each.isprintable() else replace(each) for each in text)


def _clear_bar() -> None:
    for bar in _bars:
        bar.clear()


def show(text: str) -> None:
    """Print a result to standard output."""
    _clear_bar()
    print(text, flush=True)


def say(text: str) -> None:
    """Print one line to standard error."""
    _clear_bar()
    print(f"torchsample: {printable(text)}", file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def describe(error: BaseException) -> str:
    """Return the cause of an error in a user's words."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return (
            "out of memory; sample, reconstruct, thin and transfer can work in tiles with --memory"
        )
    return str(error) if isinstance(error, (ValueError, OSError, ImportError)) else repr(error)


def format_table(rows: list[list[str]]) -> str:
    """Align the first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def format_json(value: Any) -> str:
    """Format strict JSON, in which a number that is not finite becomes null."""
    strict = json.loads(json.dumps(value), parse_constant=lambda _: None)
    return json.dumps(strict, indent=2)


@contextmanager
def _progress_bar() -> Iterator[None]:
    from tqdm import tqdm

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
def reporting() -> Iterator[None]:
    """Print each warning of the block as one line, and show its progress on a terminal."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # What a file loses is part of the output, whatever PYTHONWARNINGS says.
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        if sys.stderr.isatty():
            stack.enter_context(_progress_bar())
        yield


@contextmanager
def warnings_on_success() -> Iterator[None]:
    """Hold the warnings of the block back, so that a job that fails gives its error alone."""
    with collect_warnings() as collected:
        yield
    reissue_warnings(collected)
