"""The paths that a command is given: checks before any work, and reading."""

from pathlib import Path

from .._core.notices import collect_warnings, reissue_warnings
from ..io.cloud import PointCloud
from ..io.formats import read
from ..io.paths import check_output


def check_picture(path: Path, *inputs: Path) -> None:
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        raise ValueError(f"{path}: a picture must end in .png, .jpg, .pdf or .svg")
    check_output(path, *inputs)


def read_points(path: Path, columns: str | None) -> PointCloud:
    """Read a cloud, and refuse one without points."""
    with collect_warnings() as warnings:
        cloud = read(path, columns=columns)
    if len(cloud) == 0:
        raise ValueError(f"{path}: has no points")
    reissue_warnings(warnings)
    return cloud
