"""Bare float32 sweeps, as KITTI and nuScenes have them, and the labels of SemanticKITTI."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from .errors import option
from .streams import Reading, remaining
from .table import AXES, Array, Table, name_columns

_WIDTHS = range(3, 17)
_WINDOW = 2**17  # The values that are looked at.
_ADVICE = f"name its columns with {option('columns')}"


def _traits(values: Array) -> Array:
    """Describe each value by what tells columns apart, as centred ``(traits, values)``."""
    values = np.nan_to_num(values.astype(np.float64))
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    rank = 2 * (np.cumsum(counts) - counts / 2)[codes] / len(values) - 1
    is_whole = (distinct == distinct.round())[codes]
    traits = np.stack([rank, 2 * abs(rank), is_whole, values < 0])
    return traits - traits.mean(1, keepdims=True)


def _variance_explained(traits: Array, width: int) -> float:
    """Return the share of the traits' variance that lies between columns, beyond chance."""
    rows = traits.shape[1] // width
    means = traits[:, : rows * width].reshape(len(traits), rows, width).mean(1)
    return float(means.var(1).sum() / max(traits.var(1).sum(), 1e-9)) - 2 / rows


def _detect_width(values: Array, usual: int) -> int:
    """Return the number of columns: ``usual``, unless the values clearly have another period."""
    widths = [width for width in _WIDTHS if len(values) >= 4 * width]
    if usual not in widths:
        return usual
    traits = _traits(values[:_WINDOW])
    shares = {width: _variance_explained(traits, width) for width in widths}
    for width in widths:
        # Two lasers that fire in turn give a sweep a weak period of two rows.
        margin = 0.01 if width % usual else 0.1
        if shares[width] > max(shares[usual] + margin, 0.9 * max(shares.values())):
            return width
    return usual


def find_labels(path: Path) -> Path | None:
    """Return the label file of a sweep, which lies beside it or in ``../labels``."""
    name = f"{path.stem}.label"
    places = path.with_name(name), path.absolute().parent.parent / "labels" / name
    return next((place for place in places if place.is_file()), None)


def _add_labels(table: Table, path: Path, points: int) -> None:
    if (size := path.stat().st_size) != 4 * points:
        table.leave_out(f"{path.name}, which has {size / 4:.10g} labels for {points} points,")
        return
    packed = np.fromfile(path, "<u4")
    table.add("label", (packed & 0xFFFF).astype(np.int32))
    table.add("instance", (packed >> 16).astype(np.int32))


def read(file: BinaryIO, reading: Reading, fields: tuple[str, ...]) -> Table:
    """Read a sweep, which has these ``fields`` after its positions unless the user names others."""
    size = remaining(file)
    table = Table()
    values = np.fromfile(file, "<f4")
    names = reading.columns or [*AXES, *fields]
    width = len(names)
    if not reading.columns:
        with np.errstate(invalid="ignore"):
            head = values[:_WINDOW]
            if (np.isfinite(head) & (abs(head) > 1e15)).sum() > 0.02 * len(head):
                raise ValueError("does not hold columns of float32 values, as a sweep does")
            if (found := _detect_width(values, width)) != width:
                raise ValueError(f"seems to have {found} columns, and not {width}; {_ADVICE}")
    if size % (4 * width):
        raise ValueError(f"is truncated, or its points are not {width} float32 values; {_ADVICE}")
    name_columns(list(values.reshape(-1, width).T), names, table)
    if labels := find_labels(Path(file.name)):
        _add_labels(table, labels, len(values) // width)
    return table
