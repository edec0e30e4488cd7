"""The paths that a command is given: checks before any work, and reading."""

from pathlib import Path

from ..io.cloud import PointCloud
from ..io.formats import read_with_notes
from ..io.paths import check_output


def check_picture(path: Path, *inputs: Path) -> None:
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        raise ValueError(f"{path}: a picture must end in .png, .jpg, .pdf or .svg")
    check_output(path, *inputs)


def load(path: Path, columns: str | None) -> tuple[PointCloud, list[str]]:
    cloud, notes = read_with_notes(path, columns)
    if len(cloud) == 0:
        raise ValueError(f"{path}: has no points")
    return cloud, notes
