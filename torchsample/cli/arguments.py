"""The commands and their options."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..pipeline.names import FPS_3NN, METHODS
from ..pipeline.sizes import memory_size
from .terminal import printable

_VIEWS = ("auto", "x", "y", "z", "minus-x", "minus-y", "minus-z", "camera")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working when a later release adds an option.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchsample: error: {printable(message)} (see {self.prog} --help)\n")


def _number(kind: type, rule: str, holds: Callable[[Any], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if holds(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {rule}, got {text!r}")

    return convert


_ratio = _number(float, "a number in (0, 1]", lambda value: 0 < value <= 1)
_count = _number(int, "a whole number of at least 1", lambda value: 1 <= value < 2**62)
_neighbors = _number(int, "a whole number from 1 to 64", lambda value: 1 <= value <= 64)
_positive = _number(float, "a positive number", lambda value: 0 < value < math.inf)


def _method(choices: tuple[str, ...]) -> Callable[[str], str]:
    def convert(text: str) -> str:
        name = text.lower().replace("-", "_").removesuffix("_sample")
        if name not in choices:
            raise argparse.ArgumentTypeError(f"must be one of {', '.join(choices)}, got {text!r}")
        return name

    return convert


def _bytes(text: str) -> int:
    try:
        return memory_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("memory ")) from None


def _several(convert: Callable[[str], Any]) -> dict[str, Any]:
    return {"action": "extend", "type": lambda text: [convert(part) for part in text.split(",")]}


def _joined(argv: Sequence[str]) -> list[str]:
    """Let ``--ratio 0.1 0.25`` mean ``--ratio 0.1,0.25``, and leave a file after it alone."""
    numbers, names = r"[-+]?[\d.]+(e-?\d+)?", "|".join(map(re.escape, (*METHODS, FPS_3NN)))
    patterns = {"--ratio": numbers, "--count": numbers, "--method": names}
    result: list[str] = []
    for word in argv:
        if len(result) > 1 and result[-2] in patterns and re.fullmatch(patterns[result[-2]], word):
            result[-1] += f",{word}"
        else:
            result.append(word)
    return result


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--columns", metavar="NAMES", help="name unnamed columns: x,y,z,nx,ny,nz")


def _add_sampling(parser: argparse.ArgumentParser, several: bool) -> None:
    def kind(convert: Callable[[str], Any]) -> dict[str, Any]:
        return _several(convert) if several else {"type": convert}

    methods, more = (*METHODS, FPS_3NN) if several else METHODS, "; one or several" * several
    add, amount = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--method", **kind(_method(methods)), help=f"{', '.join(methods)} (coverage){more}")
    amount("--ratio", **kind(_ratio), help=f"the share of the points to keep (0.25){more}")
    amount("--count", **kind(_count), help=f"the number of points to keep{more}")
    add("--k", type=_neighbors, help="the graph's neighbours (8; 5 for the paper's methods)")
    add("--fit", action="store_true", help="store the values that rebuild the cloud best")
    add(
        "--order", choices=("auto", "1", "2"), help="of the solve (auto; 1 for the paper's methods)"
    )
    add(
        "--attribute", **_several(str), metavar="NAMES", help="the fields to use; colour is 'color'"
    )
    add("--categorical", **_several(str), metavar="NAMES", help="fields never to average")
    add("--continuous", **_several(str), metavar="NAMES", help="fields to interpolate")
    _add_reading(parser)


def _add_scaling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--memory", type=_bytes, metavar="SIZE", help="work in tiles that need this much: 2G")
    add("--scheduler", metavar="ADDRESS", help="run frames or tiles on this Dask scheduler")
    add("--force", action="store_true", help="redo the finished outputs of a sequence")


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="FILE")
    _add_sampling(parser, several=True)
    add("--no-compare", action="store_true", help="leave out FPS+3NN and random sampling")
    add("--json", action="store_true", help="print JSON")
    add("--picture", type=Path, metavar="OUT.png", help="draw the first row; plot several ratios")
    add("--plot", type=Path, metavar="OUT.png", help="plot quality against rate")
    add("--view", choices=_VIEWS, default="auto", help="the side that the picture is taken from")


def _add_demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--picture", type=Path, default=Path("demo.png"), metavar="OUT.png", help="(demo.png)")
    add("--points", type=_count, default=200_000, help="the size of the cloud (200000)")
    add("--json", action="store_true", help="print JSON")


def _add_sample(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IN", help="clouds, or a folder")
    parser.add_argument("output", metavar="OUT", help="a PLY file, or a folder for a sequence")
    _add_sampling(parser, several=False)
    _add_scaling(parser)


def _add_reconstruct(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="SAMPLES", help="samples files, or a folder")
    add("geometry", type=Path, metavar="GEOMETRY", help="the cloud, or a folder of the same names")
    add("output", metavar="OUT", help="a cloud, or a folder for a sequence")
    add("--format", metavar="SUFFIX", help="of the outputs in a folder (that of the geometry)")
    add("--attribute", **_several(str), metavar="NAMES", help="the fields to rebuild (all)")
    _add_reading(parser)
    _add_scaling(parser)


def _add_info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="FILE")
    parser.add_argument("--json", action="store_true", help="print JSON")
    _add_reading(parser)


def _add_encode(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN")
    add("output", type=Path, metavar="STREAM")
    add("--step", type=_positive, default=16.0, help="the quantiser's step; lower is finer (16)")
    add("--mode", choices=("best", "paper", "uniform", "full"), default="best", help="(best)")
    add("--ratio", type=_ratio, default=0.25, help="of chroma, for paper and uniform (0.25)")
    add("--voxel-size", type=_positive, metavar="SIZE", help="voxelise positions on this grid")
    _add_reading(parser)


def _add_decode(parser: argparse.ArgumentParser) -> None:
    for name, label in (("input", "STREAM"), ("geometry", "GEOMETRY"), ("output", "OUT")):
        parser.add_argument(name, type=Path, metavar=label)
    _add_reading(parser)


_COMMANDS = (
    ("demo", "demo", _add_demo, "run on a generated cloud, and save a picture"),
    ("evaluate", "evaluate", _add_evaluate, "sample and rebuild a cloud, and print the quality"),
    ("sample", "sequences", _add_sample, "write the samples of a cloud"),
    ("reconstruct", "sequences", _add_reconstruct, "rebuild a cloud from samples and geometry"),
    ("info", "info", _add_info, "describe a cloud, a samples file or a stream"),
    ("encode", "coding", _add_encode, "compress the colours of a cloud"),
    ("decode", "coding", _add_decode, "restore the colours from a stream and the geometry"),
)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    about = "Pick the points of a cloud worth keeping, and rebuild the others from them."
    parser = _Parser(prog="torchsample", description=about)
    parser.add_argument("--version", action="version", version=f"torchsample {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module, add_options, summary in _COMMANDS:
        command = commands.add_parser(name, help=summary, description=summary)
        add_options(command)
        command.set_defaults(run=f"{module}:{name}")
    return parser.parse_args(_joined(argv))
