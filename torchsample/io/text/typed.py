"""How a text file was typed, which an output of the same format repeats."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..table import Array


class Style(NamedTuple):
    """All of a text file but its rows, as ``metadata["text"]`` has it.

    Attributes:
        delimiter: What separates the cells, or None for white space.
        names: The field that each column was read as, or ``_`` for one that was skipped.
        preamble: The lines above the first row.
        header: The line among them that names the columns, if one does.
        count_line: The line among them that counts the rows, if one does.
        decimal: The decimal mark.
        encoding: The codec of its bytes.
        has_mark: Whether it begins with a byte order mark.
        newline: What ends a line.
    """

    delimiter: str | None
    names: tuple[str, ...] = ()
    preamble: tuple[str, ...] = ()
    header: int | None = None
    count_line: int | None = None
    decimal: str = "."
    encoding: str = "utf-8"
    has_mark: bool = False
    newline: str = "\n"


@dataclass(frozen=True)
class Lines:
    """The rows of a text file, as ``metadata["lines"]`` has them in a job from file to file.

    ``split`` gives the line of each of the file's rows, and ``columns`` has their values. The table
    has the ``rows`` among them.
    """

    split: Callable[[], list[str]]
    columns: list[Array]
    rows: Array

    def __getitem__(self, rows: Array) -> "Lines":
        return replace(self, rows=self.rows[rows])
