"""Small files as other programs write them."""

from pathlib import Path

import laspy
import numpy as np
from plyfile import PlyData, PlyElement

N = 3000
X, Y, DRAW = np.random.default_rng(3).random((3, N), np.float32)
COLOR = {n: (v * 255).astype("u1") for n, v in (("red", X), ("green", Y), ("blue", X * Y))}
IN_DEGREES = [1, 1, 0, 2, 1024, 0, 1, 2, 2048, 0, 1, 4326]


def projected(code):
    return [1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, code]


def write_ply(name, faces=None, **fields):
    columns = {"x": X, "y": Y, "z": 0 * X} | fields
    rows = np.rec.fromarrays(list(columns.values()), names=list(columns))
    elements = [PlyElement.describe(rows, "vertex")]
    if faces is not None:
        lists = np.array([(face,) for face in faces], [("vertex_indices", "i4", 3)])
        elements.append(PlyElement.describe(lists, "face"))
    PlyData(elements).write(name)
    return name


def read_ply(name):
    return PlyData.read(name, mmap=False)["vertex"].data


def write_las(name, version="1.4", form=7, keys=None, extra=(), scale=1e-3, **fields):
    survey = laspy.create(point_format=form, file_version=version)
    survey.header.scales = np.array([scale, scale, 1e-3])
    if keys:
        survey.vlrs.append(laspy.VLR("LASF_Projection", 34735, "", np.array(keys, "<u2").tobytes()))
    survey.header.add_extra_dims(list(extra)) if extra else None
    survey = laspy.LasData(survey.header)
    for field, values in ({"x": 50.0 * X, "y": 50.0 * Y, "z": 0.0 * X} | fields).items():
        setattr(survey, field, values)
    survey.write(name)
    return name


def with_nodata(name, missing):
    """Heights of 10 to 11, and -327.68 where they are ``missing``."""
    scaling = {"scales": np.array([0.01]), "offsets": np.zeros(1)}
    extra = [laspy.ExtraBytesParams("height", "i2", **scaling)]
    write_las(name, extra=extra, height=np.where(missing, -327.68, 10.0 + X))
    content = bytearray(Path(name).read_bytes())  # Older releases of laspy cannot declare it.
    entry = content.index(b"height\0") - 4
    content[entry + 3] |= 1
    content[entry + 40 : entry + 48] = np.array(-32768, "<i8").tobytes()
    Path(name).write_bytes(content)
    return name


def in_degrees(name, east=8.0, keys=IN_DEGREES):
    """A field of some 50 m with rough ground, whose colour follows the position."""
    x, y = (east + X.astype(float) * 7e-4 + 180) % 360 - 180, 47 + Y.astype(float) * 5e-4
    return write_las(name, "1.2", 3, keys, scale=1e-7, x=x, y=y, z=0.2 * DRAW, **COLOR)


def there_and_back(run, name, *options):
    """The output of ``sample`` and ``reconstruct``, and their warnings."""
    first = run("sample", name, "s.ply", "--force", *options)
    tiles = options[-2:] if "--memory" in options else ()
    second = run("reconstruct", "s.ply", name, f"out-{name}", "--force", *tiles)
    assert first[0] == second[0] == 0, (first, second)
    return f"out-{name}", first[2] + second[2]
