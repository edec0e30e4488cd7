"""What a field is, judged by its name and its values."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from ...io.table import CHANNELS, Array

CONTINUOUS, CATEGORICAL, TIME = "continuous", "categorical", "time"
DIRECTION, ROTATION = "direction", "rotation"
COMPONENTS = {ROTATION: 4, DIRECTION: 3}

# Words in a name. Without any, a field of whole numbers is a category.
_CATEGORIES = frozenset([
    "label", "labels", "class", "classes", "classification", "category", "categories", "id", "ids",
    "index", "idx", "instance", "instances", "semantic", "semantics", "segment", "segmentation",
    "seg", "sem", "cluster", "object", "material", "type", "ring", "channel", "flag", "flags",
    "mask", "return", "returns", "source", "part", "rgb", "rgba", "userdata",
])  # fmt: skip
_QUANTITIES = frozenset([
    "intensity", "reflectance", "reflectivity", "remission", "amplitude", "alpha", "nir",
    "infrared", "ambient", "range", "confidence", "quality", "temperature", "gray", "grey",
    *CHANNELS,
])  # fmt: skip
_TIMES = frozenset([
    "time", "times", "timestamp", "timestamps", "gpstime", "datetime", "stamp", "epoch", "date",
    "utc",
])  # fmt: skip
_WAVEFORM_RAY = ("x_t", "y_t", "z_t")  # Of LAS. It belongs to one pulse.
_STEMS = {
    DIRECTION: ("n", "nor", "norm", "normal", "normals", "dir", "direction", "tangent"),
    ROTATION: ("q", "quat", "quats", "quaternion", "rot", "rotation", "rotations", "orientation"),
}
_MARKS = {ROTATION: ("wxyz", "WXYZ", "0123", "1234"), DIRECTION: ("xyz", "XYZ", "012", "123")}


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())


def can_be_averaged(known: Array) -> bool:
    return known.dtype.kind in "iuf" and (
        known.size == 0 or -1e150 < float(known.min()) <= float(known.max()) < 1e150
    )


def scalar_kind(name: str, known: Array) -> str:
    """``known`` are the values that are finite, and not nodata."""
    words = set(_words(name))
    if words & _TIMES or name.lower() in ("t", "ts"):
        return TIME
    if words & _CATEGORIES or any(word.endswith(("label", "labels")) for word in words):
        return CATEGORICAL
    if name in _WAVEFORM_RAY or not can_be_averaged(known):
        return CATEGORICAL
    # Whole numbers in a float field of unknown meaning are most often labels.
    fractional = known.dtype.kind == "f" and (known != known.round()).any()
    return CONTINUOUS if words & _QUANTITIES or fractional else CATEGORICAL


def _families(columns: Mapping[str, Array], kind: str) -> Iterator[tuple[str, list[str]]]:
    """Fields that could be the components of one vector, and what their names share."""
    for name, values in columns.items():
        if values.shape[1:] == (COMPONENTS[kind],):
            yield name, [name]
        for marks in _MARKS[kind]:
            for found in re.finditer(marks[0], name):
                before = name[: found.start()]
                after = name[found.end() :]
                names = [before + mark + after for mark in marks]
                beyond = (before + chr(ord(marks[i]) + s) + after for i, s in ((0, -1), (-1, 1)))
                whole = all(n in columns and columns[n].ndim == 1 for n in names)
                if whole and not any(n in columns for n in beyond):
                    yield f"{before} {after}", names


def _has_unit_length(parts: list[Array]) -> bool:
    vectors = np.column_stack([part[:: len(part) // 4096 + 1] for part in parts]).astype(float)
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(vectors, axis=1)
    given = np.isfinite(lengths) & (lengths > 0)
    return bool((abs(lengths[given] - 1) < 2e-3).all() and (vectors[given] % 1 != 0).any())


def vector_groups(columns: Mapping[str, Array]) -> Iterator[tuple[str, list[str]]]:
    """The kind and the fields of each direction and rotation."""
    free = {name: values for name, values in columns.items() if values.dtype.kind in "if"}
    for kind in COMPONENTS:
        for stem, names in list(_families(free, kind)):
            named = any(word in _STEMS[kind] for word in _words(stem)[-1:])
            if set(names) <= set(free) and (named or _has_unit_length([free[n] for n in names])):
                yield kind, names
                free = {name: values for name, values in free.items() if name not in names}
