"""The paths that a command is given: checks before any work, and reading."""

from argparse import Namespace
from pathlib import Path

from ..io.cloud import PointCloud
from ..io.formats import read
from ..io.paths import check_output
from .fields import reading_keywords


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
