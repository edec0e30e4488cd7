"""Guessing the kind of a field from its name and its values."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from ...io.las.fields import standard_name
from ...io.table import QUANTITY_WORDS, Array

CONTINUOUS, CATEGORICAL, TIME = "continuous", "categorical", "time"
DIRECTION, ROTATION, ANGLE = "direction", "rotation", "angle"
COMPONENTS = {ROTATION: 4, DIRECTION: 3}
ON_A_SPHERE = (*COMPONENTS, ANGLE)  # The kinds that no solve can take, since they wrap around.

# Words in a name. Without any, a field of whole numbers is a category.
_CATEGORIES = frozenset([
    "label", "labels", "class", "classes", "classification", "category", "categories", "id", "ids",
    "index", "idx", "instance", "instances", "semantic", "semantics", "segment", "segmentation",
    "seg", "sem", "cluster", "object", "material", "type", "ring", "channel", "flag", "flags",
    "mask", "return", "returns", "source", "part", "rgb", "rgba", "userdata",
])  # fmt: skip
_TIMES = frozenset([
    "time", "times", "timestamp", "timestamps", "gpstime", "datetime", "stamp", "epoch", "date",
    "utc",
])  # fmt: skip
_CLASSES = frozenset([
    "label", "labels", "class", "classes", "classification", "category", "categories", "semantic",
    "semantics", "sem",
])  # fmt: skip
_INSTANCES = frozenset([
    "instance", "instances", "inst", "segment", "segmentation", "seg", "cluster", "object", "part",
])  # fmt: skip
_RETURNS = frozenset(["return", "returns", "echo", "echoes"])
_PULSES = _RETURNS | {
    "pulse", "scan", "scanner", "flight", "source", "ring", "channel", "wavepacket",
}  # fmt: skip
_BEARING = re.compile(
    r".*\b(aspect|azimuth|azi|bearing|heading|yaw|course|strike|(wind|flow|dip|wave) ?dir(ection)?)"
    r"( (angle|deg|degrees|rad|radians|gon))*"
)
_WAVEFORM_RAY = ("x_t", "y_t", "z_t")  # Of LAS. It belongs to one pulse.
_VECTOR_WORDS = {
    DIRECTION: ("n", "nor", "norm", "normal", "normals", "dir", "direction", "tangent"),
    ROTATION: ("q", "quat", "quats", "quaternion", "rot", "rotation", "rotations", "orientation"),
}
_COMPONENT_LETTERS = {
    ROTATION: ("wxyz", "WXYZ", "0123", "1234"),
    DIRECTION: ("xyz", "XYZ", "012", "123"),
}


def _words(name: str) -> list[str]:
    """Split a name in snake case or camel case into lower-case words.

    Another program's name for a standard field of LAS has the words of that field.
    """
    name = standard_name(name) or name
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())


def names_class(name: str) -> bool:
    """Tell whether a category's name says that it is a class, and not an instance or a flag."""
    words = set(_words(name))
    is_label = bool(words & _CLASSES) or any(word.endswith(("label", "labels")) for word in words)
    return is_label and not words & (_INSTANCES | {"flag", "flags"})


def describes_pulse(name: str) -> bool:
    """Tell whether a category records how a point was measured, such as its return or its strip."""
    words = set(_words(name))
    return name in _WAVEFORM_RAY or bool(words & _PULSES and not words & (_CLASSES | _INSTANCES))


def are_named_alike(first: str, second: str) -> bool:
    """Tell whether two categories are both about returns, or both about classes and instances."""
    families = _RETURNS, _CLASSES | _INSTANCES
    return any(family & set(_words(first)) and family & set(_words(second)) for family in families)


def can_be_averaged(known: Array) -> bool:
    """Tell whether the values are numbers whose squares do not overflow."""
    return known.dtype.kind in "iuf" and (
        known.size == 0 or -1e150 < float(known.min()) <= float(known.max()) < 1e150
    )


def turn_of(low: float, high: float) -> tuple[float, float] | None:
    """Return the start and length of the turn, in radians, degrees or gon, around a range."""
    for length in (2 * np.pi, 360.0, 400.0):
        slack = 1e-3 * length
        for start in (0.0, -length / 2):
            if start - slack <= low <= high <= start + length + slack:
                return start, length
    return (0.0, 360.0) if -360 <= low <= high <= 360 else None


def wrap(values: Array, start: float, length: float) -> Array:
    """Bring angles into a turn. Those that are in it stay exactly as they are."""
    is_outside = (values < start) | (values > start + length)
    return np.where(is_outside, (values - start) % length + start, values)


def scalar_kind(name: str, known: Array) -> str:
    """Guess the kind of a field that is no vector, from its name and its ``known`` values."""
    words = set(_words(name))
    if words & _TIMES or name.lower() in ("t", "ts"):
        return TIME
    if words & _CATEGORIES or any(word.endswith(("label", "labels")) for word in words):
        return CATEGORICAL
    if name in _WAVEFORM_RAY or not can_be_averaged(known):
        return CATEGORICAL
    is_bearing = known.size and _BEARING.fullmatch(" ".join(_words(name)))
    if is_bearing and turn_of(float(known.min()), float(known.max())):
        return ANGLE
    # Whole numbers in a float field of unknown meaning are most often labels.
    fractional = known.dtype.kind == "f" and (known != known.round()).any()
    return CONTINUOUS if words & QUANTITY_WORDS or fractional else CATEGORICAL


def _candidate_vectors(columns: Mapping[str, Array], kind: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each set of fields that could be one vector, after what their names have in common.

    That is a field with the right number of components, or fields whose names differ in one letter.
    """
    for name, values in columns.items():
        if values.shape[1:] == (COMPONENTS[kind],):
            yield name, [name]
        for letters in _COMPONENT_LETTERS[kind]:
            # With the letter before or after, as in f_0 to f_9, it is part of a longer series.
            outer_letters = chr(ord(letters[0]) - 1) + chr(ord(letters[-1]) + 1)
            for match in re.finditer(letters[0], name):
                before = name[: match.start()]
                after = name[match.end() :]
                names = [before + letter + after for letter in letters]
                is_complete = all(each in columns and columns[each].ndim == 1 for each in names)
                continues = any(before + letter + after in columns for letter in outer_letters)
                if is_complete and not continues:
                    yield f"{before} {after}", names


def _has_unit_length(parts: list[Array]) -> bool:
    """Tell whether some thousand of the vectors all have the length 1, or are unset."""
    vectors = np.column_stack([part[:: len(part) // 4096 + 1] for part in parts]).astype(float)
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(vectors, axis=1)
    given = np.isfinite(lengths) & (lengths > 0)
    return bool((abs(lengths[given] - 1) < 2e-3).all() and (vectors[given] % 1 != 0).any())


def vector_groups(columns: Mapping[str, Array]) -> Iterator[tuple[str, list[str]]]:
    """Yield the kind and the fields of each direction and rotation, known by name or by length."""
    free = {name: values for name, values in columns.items() if values.dtype.kind in "if"}
    for kind in COMPONENTS:
        for stem, names in list(_candidate_vectors(free, kind)):
            if not set(names) <= set(free):
                continue
            words = _words(stem)
            is_named_so = bool(words) and words[-1] in _VECTOR_WORDS[kind]
            if is_named_so or _has_unit_length([free[name] for name in names]):
                yield kind, names
                free = {name: values for name, values in free.items() if name not in names}
