"""What a command is given: its paths, and its options on fields and on reading."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..io.cloud import PointCloud
from ..io.formats import checked_reading, read
from ..io.paths import check_output
from ..io.streams import Reading
from ..pipeline.fields.schema import FieldOptions
from ..pipeline.names import KINDS
from ..pipeline.options import checked_field_options


def field_keywords(args: Namespace) -> dict[str, Any]:
    """Return the options on fields that were given, as keywords for ``torchsample.pipeline``."""
    keywords = {name: getattr(args, name, None) for name in ("attribute", *KINDS)}
    keywords["nodata"] = dict(args.nodata or ())
    return {name: value for name, value in keywords.items() if value}


def field_options(args: Namespace) -> FieldOptions:
    return checked_field_options(**field_keywords(args))


def reading_keywords(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in Reading._fields}


def reading_options(args: Namespace) -> Reading:
    return checked_reading(**reading_keywords(args))


def check_picture(path: Path, *inputs: Path) -> None:
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        raise ValueError(f"{path}: a picture must end in .png, .jpg, .pdf or .svg")
    check_output(path, *inputs, force=True)


def read_points(path: Path, args: Namespace) -> PointCloud:
    """Read a cloud, and refuse one without points."""
    cloud = read(path, **reading_keywords(args))
    if len(cloud) == 0:
        raise ValueError(f"{path}: has no points")
    return cloud
