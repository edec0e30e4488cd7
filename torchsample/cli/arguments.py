"""The commands and their options."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..pipeline.names import LOCAL_METHODS, METHODS, THINNING_METHODS, WEIGHTS
from . import values
from .terminal import printable

_VIEWS = ("auto", "x", "y", "z", "minus-x", "minus-y", "minus-z", "camera")
_ALLOWANCES = {
    "loss": "drop or round what the output cannot hold",
    "mixing": "treat several clouds, or coordinate systems, as one",
}


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working when a later release adds an option.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchsample: error: {printable(message)} (see {self.prog} --help)\n")


def _join_lists(argv: Sequence[str]) -> list[str]:
    """Let ``--ratio 0.1 0.25`` mean ``--ratio 0.1,0.25``, and leave a file after it alone."""
    numbers = r"[-+]?[\d.]+(e-?\d+)?"
    names = "|".join(map(re.escape, (*METHODS, *LOCAL_METHODS)))
    patterns = {"--ratio": numbers, "--count": numbers, "--method": names}
    result: list[str] = []
    for word in argv:
        if len(result) > 1 and result[-2] in patterns and re.fullmatch(patterns[result[-2]], word):
            result[-1] += f",{word}"
        else:
            result.append(word)
    return result


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for a file that has two readings").add_argument
    add("--columns", metavar="NAMES", help="name unnamed columns: x,y,z,nx,ny,nz")
    add("--color-max", type=int, choices=(1, 255, 65535), help="the value of white")
    add("--axes", metavar="NAMES", help="name the axes of an array: clouds,points,columns")
    add("--extra-points", choices=("keep", "drop"), help="those beyond a stale count, or in doubt")


def _add_writing(parser: argparse.ArgumentParser, *allowances: str) -> None:
    add = parser.add_argument_group("for a job that would otherwise stop").add_argument
    add("--force", action="store_true", help="replace an output that exists")
    for name in allowances:
        add(f"--allow-{name}", action="store_true", help=_ALLOWANCES[name])


def _add_fields(parser: argparse.ArgumentParser, verb: str | None) -> None:
    """Add the options on fields. With a ``verb`` for its help, ``--attribute`` is among them."""
    add = parser.add_argument
    names = {**values.several(str), "metavar": "NAMES"}
    if verb:
        add("--attribute", **names, help=f"the fields to {verb}; colour is 'color'")
    add("--categorical", **names, help="fields never to average")
    add("--continuous", **names, help="fields to interpolate")
    add("--time", **names, help="fields to copy from the nearest point")
    add("--direction", **names, help="the three components of each direction")
    add("--rotation", **names, help="the four components of each quaternion")
    add("--angle", **names, help="fields that wrap around, such as a bearing")
    add(
        "--nodata",
        **values.several(values.nodata),
        metavar="NAME=VALUE",
        help="a value that means no data",
    )


def _add_degrees(parser: argparse.ArgumentParser) -> None:
    about = "x and y are longitude and latitude (as the file declares)"
    parser.add_argument("--degrees", action=argparse.BooleanOptionalAction, help=about)


def _add_sampling(parser: argparse.ArgumentParser, several: bool) -> None:
    """Add the options of sampling. With ``several``, methods and amounts are lists."""

    def parsed_by(convert: Callable[[str], Any]) -> dict[str, Any]:
        return values.several(convert) if several else {"type": convert}

    methods = (*METHODS, *LOCAL_METHODS) if several else METHODS
    more = "; one or several" if several else ""
    add = parser.add_argument
    amount = parser.add_mutually_exclusive_group().add_argument
    add(
        "--method",
        **parsed_by(values.method(methods)),
        help=f"{', '.join(methods)} (coverage){more}",
    )
    amount(
        "--ratio",
        **parsed_by(values.ratio_beside_count),
        help=f"the share of the points to keep (0.25){more}",
    )
    amount(
        "--count",
        **parsed_by(values.count),
        help=f"the number of points to keep of each cloud{more}",
    )
    add("--k", type=values.neighbors, help="the graph's neighbours (8; 5 in the paper's)")
    add("--weights", choices=WEIGHTS, help="of the graph; paper gives the authors' sets exactly")
    add("--fit", action="store_true", help="store the values that rebuild the cloud best")
    add("--order", choices=("auto", "1", "2"), help="of the solve (auto; 1 on the paper's graph)")
    _add_fields(parser, "use")
    _add_degrees(parser)
    _add_reading(parser)


def _add_tiling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--memory", type=values.size, metavar="SIZE", help="work in tiles that need this much: 2G")
    add("--scheduler", metavar="ADDRESS", help="run frames or tiles on this Dask scheduler")


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="FILE")
    _add_sampling(parser, several=True)
    add("--no-compare", action="store_true", help="leave out the rows of the other methods")
    add("--json", action="store_true", help="print JSON")
    add("--picture", type=Path, metavar="OUT.png", help="draw the first row; plot several ratios")
    add("--plot", type=Path, metavar="OUT.png", help="plot quality against rate")
    add("--view", choices=_VIEWS, default="auto", help="the side that the picture is taken from")


def _add_demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--picture", type=Path, default=Path("demo.png"), metavar="OUT.png", help="(demo.png)")
    add("--points", type=values.count, default=200_000, help="the size of the cloud (200000)")
    add("--json", action="store_true", help="print JSON")


def _add_warmup(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--processes", type=values.count, help="how many at once (one a core)")


def _add_sample(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IN", help="clouds, or a folder")
    parser.add_argument("output", metavar="OUT", help="a PLY file, or a folder for a sequence")
    _add_sampling(parser, several=False)
    _add_tiling(parser)
    _add_writing(parser)


def _add_reconstruct(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="SAMPLES", help="samples files, or a folder")
    add("geometry", type=Path, metavar="GEOMETRY", help="the cloud, or a folder of the same names")
    add("output", metavar="OUT", help="a cloud, or a folder for a sequence")
    add("--format", metavar="SUFFIX", help="of the outputs in a folder (that of the geometry)")
    _add_fields(parser, "rebuild")
    _add_reading(parser)
    _add_tiling(parser)
    _add_writing(parser, "loss", "mixing")


def _add_thin(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    amount = parser.add_mutually_exclusive_group().add_argument
    add("input", type=Path, metavar="IN", help="a cloud, or a folder of clouds")
    add("output", metavar="OUT", help="a cloud, or a folder")
    add("--format", metavar="SUFFIX", help="of the outputs in a folder (that of each input)")
    amount("--ratio", type=values.ratio_beside_count, help="the share of the points to keep (0.25)")
    amount("--count", type=values.count, help="the number of points to keep of each cloud")
    amount(
        "--spacing",
        type=values.positive,
        help="the least distance between the points that are kept",
    )
    add(
        "--method",
        type=values.method(THINNING_METHODS),
        help=f"{', '.join(THINNING_METHODS)} (coverage)",
    )
    _add_degrees(parser)
    _add_reading(parser)
    _add_tiling(parser)
    _add_writing(parser, "loss")


def _add_transfer(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", type=Path, metavar="SOURCE", help="the cloud that has the fields")
    add("target", type=Path, metavar="TARGET", help="the cloud that gets them")
    add("output", type=Path, metavar="OUT")
    add("--overwrite", action="store_true", help="replace the target's fields of the same names")
    add("--prefix", default="", metavar="TEXT", help="put this before the names of the new fields")
    add(
        "--max-distance",
        type=values.positive,
        metavar="D",
        help="points farther from SOURCE get no data",
    )
    _add_fields(parser, "carry")
    _add_degrees(parser)
    _add_reading(parser)
    add("--target-columns", metavar="NAMES", help="as --columns is for SOURCE")
    add("--target-axes", metavar="NAMES", help="as --axes is for SOURCE")
    _add_tiling(parser)
    _add_writing(parser, "loss", "mixing")


def _add_fill(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="IN")
    parser.add_argument("output", type=Path, metavar="OUT")
    parser.add_argument("--order", type=int, choices=(1, 2), default=1, help="of the solve (1)")
    _add_fields(parser, "fill")
    _add_degrees(parser)
    _add_reading(parser)
    _add_writing(parser, "loss")


def _add_info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="FILE")
    parser.add_argument("--json", action="store_true", help="print JSON")
    _add_fields(parser, None)
    _add_reading(parser)


def _add_encode(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN")
    add("output", type=Path, metavar="STREAM")
    add(
        "--step",
        type=values.positive,
        default=16.0,
        help="the quantiser's step; lower is finer (16)",
    )
    add("--mode", choices=("best", "paper", "uniform", "full"), default="best", help="(best)")
    add("--ratio", type=values.ratio, default=0.25, help="of chroma, for paper and uniform (0.25)")
    add(
        "--voxel-size", type=values.positive, metavar="SIZE", help="voxelise positions on this grid"
    )
    _add_degrees(parser)
    _add_reading(parser)
    _add_writing(parser, "loss", "mixing")


def _add_decode(parser: argparse.ArgumentParser) -> None:
    for name, label in (("input", "STREAM"), ("geometry", "GEOMETRY"), ("output", "OUT")):
        parser.add_argument(name, type=Path, metavar=label)
    _add_reading(parser)
    _add_writing(parser, "loss")


# The name, the module with the function of that name, the options, and the help.
_COMMANDS = (
    ("demo", "demo", _add_demo, "run on a generated mesh and cloud, and save a picture"),
    ("warmup", "warmup", _add_warmup, "compile the kernels now, and not at their first use"),
    ("evaluate", "evaluate", _add_evaluate, "sample and rebuild a cloud, and print the quality"),
    ("sample", "sequences", _add_sample, "write the samples of a cloud"),
    ("reconstruct", "sequences", _add_reconstruct, "rebuild a cloud from samples and geometry"),
    ("thin", "sequences", _add_thin, "write a plain subset of a cloud"),
    ("transfer", "jobs", _add_transfer, "carry fields from one cloud onto another"),
    ("fill", "jobs", _add_fill, "fill NaN and nodata from the values that are known"),
    ("info", "info", _add_info, "describe a cloud, a samples file or a stream"),
    ("encode", "coding", _add_encode, "compress the colours of a cloud"),
    ("decode", "coding", _add_decode, "restore the colours from a stream and the geometry"),
)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse a command line. The result's ``run`` names the command as ``module:function``."""
    about = "Pick the points of a cloud worth keeping, and rebuild the others from them."
    parser = _Parser(prog="torchsample", description=about)
    parser.add_argument("--version", action="version", version=f"torchsample {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module, add_options, summary in _COMMANDS:
        command = commands.add_parser(name, help=summary, description=summary)
        add_options(command)
        command.set_defaults(run=f"{module}:{name}")
    return parser.parse_args(_join_lists(argv))
