"""The values that options take, from their text."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from ..pipeline.names import parse_memory


def _number(kind: type, rule: str, holds: Callable[[Any], bool]) -> Callable[[str], Any]:
    """Make a parser of numbers for which ``holds`` is true. ``rule`` says that in words."""

    def convert(text: str) -> Any:
        try:
            if holds(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {rule}, got {text!r}")

    return convert


ratio = _number(float, "a number in (0, 1]", lambda value: 0 < value <= 1)
ratio_beside_count = _number(
    float, "a number in (0, 1] (--count takes a number of points)", lambda value: 0 < value <= 1
)
count = _number(int, "a whole number of at least 1", lambda value: 1 <= value < 2**62)
neighbors = _number(int, "a whole number from 1 to 64", lambda value: 1 <= value <= 64)
positive = _number(float, "a positive number", lambda value: 0 < value < math.inf)


def method(choices: tuple[str, ...]) -> Callable[[str], str]:
    """Make a parser of the name of a method, which also takes the name of its function."""

    def convert(text: str) -> str:
        name = text.lower().replace("-", "_").removesuffix("_sample")
        if name not in choices:
            raise argparse.ArgumentTypeError(f"must be one of {', '.join(choices)}, got {text!r}")
        return name

    return convert


def size(text: str) -> int:
    try:
        return parse_memory(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("memory ")) from None


def several(convert: Callable[[str], Any]) -> dict[str, Any]:
    """Return the keywords of ``add_argument`` for a list with commas, which may be repeated."""
    return {"action": "extend", "type": lambda text: [convert(part) for part in text.split(",")]}


def nodata(text: str) -> tuple[str, float]:
    """Parse ``NAME=NUMBER``. A whole number stays exact."""
    name, _, number = text.rpartition("=")
    try:
        if name:
            return name, int(number) if number.lstrip("-").isdecimal() else float(number)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be NAME=NUMBER, got {text!r}")
