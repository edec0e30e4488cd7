"""Sound files of the formats that are only read."""

import h5py
import numpy as np
import pye57

POS = np.random.default_rng(0).random((30, 3)).round(3)
COLOR = (POS * 255).astype("u1")
FACES = np.arange(30).reshape(10, 3)


def rows(prefix, matrix):
    return "".join(f"{prefix}{' '.join(map(str, row))}\n" for row in matrix.tolist())


def write_off(path):
    path.write_text(f"OFF\n30 10 0\n{rows('', POS)}{rows('3 ', FACES)}")


def write_obj(path):
    path.write_text(rows("v ", np.c_[POS, COLOR / 255]) + rows("vn ", POS) + rows("f ", FACES + 1))


def write_h5(path):
    with h5py.File(path, "w") as file:
        file["points"] = POS
        file.create_dataset("scan/rgb", data=COLOR, compression="gzip")


def write_e57(path, poses=({},)):
    scan = {f"cartesian{axis}": values for axis, values in zip("XYZ", POS.T.copy(), strict=True)}
    scan |= {f"color{c}": v for c, v in zip(("Red", "Green", "Blue"), COLOR.T.copy(), strict=True)}
    with pye57.E57(str(path), "w") as file:
        for pose in poses:
            file.write_scan_raw({**scan, "intensity": POS[:, 0].copy()}, **pose)


def write_bin(path):
    np.c_[POS * 50 - 25, POS[:, 0]].astype("<f4").tofile(path)


WRITERS = {
    ".off": write_off,
    ".obj": write_obj,
    ".h5": write_h5,
    ".e57": write_e57,
    ".bin": write_bin,
}
