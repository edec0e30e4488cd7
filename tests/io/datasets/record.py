"""How the datasets in this folder were cached, with release 0.3.0. Never record them again."""

import warnings
from pathlib import Path

import laspy
import numpy as np
import pyproj
import torch
from laspy.vlrs.vlrlist import VLRList
from plyfile import PlyData, PlyElement
from torch_geometric.data import InMemoryDataset

import torchsample as ts

FOLDER = Path(__file__).parent
X, Y, Z = np.random.default_rng(0).random((3, 12))


def write_survey(path):
    header = laspy.LasHeader(version="1.4", point_format=7)
    header.scales = np.full(3, 0.001)
    header.offsets = np.array([5e5, 5.4e6, 0])
    header.add_crs(pyproj.CRS("EPSG:25832"))
    header.add_extra_dim(laspy.ExtraBytesParams("depth", "i2", scales=[0.1], offsets=[3.0]))
    header.add_extra_dim(laspy.ExtraBytesParams("tree_index", "u4"))
    header.vlrs.append(laspy.VLR("maker", 7, "of the scanner", b"calibration"))
    survey = laspy.LasData(header)
    survey.x, survey.y, survey.z = 5e5 + 50 * X, 5.4e6 + 50 * Y, Z
    survey.red, survey.intensity, survey.gps_time = 60_000 * X, 999 * Y, 1000 + Z
    survey.depth, survey.tree_index = 9 * Z, np.arange(12)
    survey.evlrs = VLRList([laspy.VLR("maker", 8, "of the flight", b"trajectory")])
    survey.write(path)


def write_mesh(path):
    columns = {"x": X, "y": Y, "z": Z} | dict.fromkeys(("red", "green", "blue"), np.uint8(255 * X))
    vertices = np.rec.fromarrays(list(columns.values()), names=list(columns))
    corners = [([0, 1, 2], 1), ([2, 3, 4, 5], 2), ([9, 10, 11], 3)]
    faces = np.array(corners, [("vertex_indices", "O"), ("part", "u1")])
    elements = PlyElement.describe(vertices, "vertex"), PlyElement.describe(faces, "face")
    PlyData(elements, comments=["TextureFile wall.png"]).write(path)


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    for name, write in (("survey.las", write_survey), ("mesh.ply", write_mesh)):
        path = FOLDER / name
        write(path)
        data = ts.io.read(path).to_data()
        torch.save(data, FOLDER / f"{path.stem}-data.pt")
        InMemoryDataset.save([data, data], str(FOLDER / f"{path.stem}-dataset.pt"))
