"""Every field is treated as what it is."""

import json

import laspy
import numpy as np
import pytest
import torch
from surveys import (
    COLOR,
    DRAW,
    N,
    X,
    Y,
    in_degrees,
    projected,
    read_ply,
    there_and_back,
    with_nodata,
    write_las,
    write_ply,
)

import torchsample as ts

WAYS = pytest.mark.parametrize("options", [(), ("--fit",), ("--memory", "4M")], ids=str)
UNIT = np.stack([np.cos(X * 40) * 0.6, np.sin(X * 40) * 0.6, 0 * X + 0.8])


def kinds(run, name, *options):
    facts = json.loads(run("info", name, "--json", *options)[1])["attributes"]
    return {name: field["kind"] for name, field in facts.items()}


@pytest.mark.parametrize(
    ("names", "values", "kind"),
    [
        ("gps_time GpsTime timestamp t scalar_Time", [X] * 5, "time"),
        ("nx ny nz", 3 * UNIT, "direction"),
        ("NormalX NormalY NormalZ", UNIT, "direction"),
        ("beam_0 beam_1 beam_2", UNIT, "direction"),
        ("qx qy qz qw", [X, Y, X, Y], "rotation"),
        ("rot_0 rot_1 rot_2 rot_3", [X, Y, X, Y], "rotation"),
        ("vx vy vz scale_0 scale_1 scale_2 lifetime_cost", [X] * 7, "continuous"),
        ("intensity height", [(99 * X).astype("u1"), np.where(Y > 0.5, X, np.nan)], "continuous"),
        ("aspect Azimuth wind_dir heading_deg yaw", [360 * X] * 5, "angle"),
        ("aspect_ratio yaw_rate heading", [X, X, 900 * X], "continuous"),
        ("label thing", [X, np.where(Y > 0.5, X.round(), np.nan)], "categorical"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_info_shows_the_kinds(run, names, values, kind):
    write_ply("a.ply", **dict(zip(names.split(), values, strict=True)))
    assert kinds(run, "a.ply") == dict.fromkeys(names.split(), kind)


def test_options_overrule_the_kinds(run):
    write_ply("a.ply", time=X, a=X, b=Y, c=DRAW, nx=X, ny=Y, nz=X)
    options = "--continuous", "time,nx", "--direction", "a,b,c", "--time", "ny"
    expected = ["continuous", *["direction"] * 3, "continuous", "time", "continuous"]
    assert list(kinds(run, "a.ply", *options).values()) == expected
    for bad in ("--direction a,b", "--time a --continuous a", "--nodata d=1", "--nodata a"):
        status, _, err = run("sample", "a.ply", "s.ply", *bad.split())
        assert status and len(err) == 1


@WAYS
def test_times_are_copied(run, options):
    times = 3e8 + X.astype(float) + 600 * (DRAW < 0.5)
    out, _ = there_and_back(run, write_las("a.las", gps_time=times), *options)
    assert np.isin(laspy.read(out).gps_time, times).all()


@WAYS
def test_directions_keep_their_length_and_follow_the_surface(run, options):
    normals = UNIT * np.where(DRAW < 0.5, 1, -1).astype("f4")
    name = write_ply("a.ply", **dict(zip(("nx", "ny", "nz"), normals, strict=True)))
    out = read_ply(there_and_back(run, name, *options)[0])
    found = np.stack([out["nx"], out["ny"], out["nz"]])
    np.testing.assert_allclose(np.linalg.norm(found, axis=0), 1, atol=1e-5)
    assert abs((found * UNIT).sum(0)).mean() > 0.99


@WAYS
def test_the_signs_of_quaternions_do_not_matter(run, options):
    turns = np.stack([np.cos(X), 0 * X, np.sin(X), 0 * X]) * np.where(DRAW < 0.5, 1, -1)
    name = write_ply("a.ply", f_dc_0=X, **{f"rot_{n}": part for n, part in enumerate(turns)})
    out = read_ply(there_and_back(run, name, *options)[0])
    np.testing.assert_allclose(abs(sum(out[f"rot_{n}"] * turns[n] for n in range(4))), 1, atol=2e-3)


@pytest.mark.parametrize(("start", "turn"), [(0, 360), (-180, 360), (-np.pi, 2 * np.pi), (0, 400)])
@pytest.mark.parametrize("job", ["transfer", "fill", "rebuild", "tiles"])
def test_bearings_wrap(run, start, turn, job):
    truth = (0.2 * turn * (X - 0.5)) % turn + start  # The seam runs through the middle.
    write_ply("a.ply", phase=np.where((DRAW < 0.5) & (job == "fill"), np.nan, truth))
    out, options = "c.ply", ("--angle", "phase")
    if job == "transfer":
        assert run("transfer", "a.ply", write_ply("b.ply", y=1 - Y), out, *options)[0] == 0
    elif job == "fill":
        assert run("fill", "a.ply", out, *options)[0] == 0
    else:
        out, _ = there_and_back(run, "a.ply", *options, *("--memory", "4M") * (job == "tiles"))
    found = read_ply(out)["phase"]
    assert abs((found - truth + turn / 2) % turn - turn / 2).max() < 0.01 * turn
    assert start - 1e-6 <= found.min() and found.max() <= start + turn + 1e-6


@WAYS
def test_nodata_is_not_averaged_and_stays_declared(run, options):
    hole = np.hypot(X - 0.5, Y - 0.5) < 0.2
    out, err = there_and_back(run, with_nodata("a.las", hole), *options)
    height = np.asarray(laspy.read(out).height)
    missing = height < -327
    assert not err and (missing == hole).mean() > 0.98
    assert abs(height - 10 - X)[~missing].max() < 0.1
    assert ts.io.read(out).metadata["nodata"] == {"height": pytest.approx(-327.68)}


def test_nan_and_named_nodata_are_not_averaged(run):
    color = {
        name: np.where(DRAW < 0.1, 0, values | 128).astype("u1") for name, values in COLOR.items()
    }
    fields = {"a": np.where(DRAW < 0.1, np.nan, X), "b": np.where(DRAW < 0.1, -9999, X)}
    name = write_ply("a.ply", **fields, **color)
    out = read_ply(there_and_back(run, name, "--nodata", "b=-9999,color=0")[0])
    missing = np.isnan(out["a"])
    assert 0.05 < missing.mean() < 0.15 and (out["b"][missing] == -9999).all()
    assert all(abs(out[name] - X)[~missing].mean() < 0.01 for name in "ab")
    assert (out["red"][missing] == 0).all() and out["red"][~missing].min() > 90


def test_an_estimate_never_becomes_nodata():
    pos, level = torch.tensor(np.c_[X, Y, 0 * X]), torch.tensor(np.where(X < 0.5, -1, 1))
    cloud = ts.PointCloud(pos, attributes={"level": level})
    samples = ts.pipeline.sample(cloud, continuous="level", nodata={"level": 0})
    assert ts.pipeline.reconstruct(samples, cloud).attributes["level"].unique().tolist() == [-1, 1]


@pytest.mark.parametrize("east", [8.0, 179.9997])
def test_degrees_are_worked_on_in_metres(run, east):
    out, err = there_and_back(run, in_degrees("a.las", east))
    before, after = laspy.read("a.las"), laspy.read(out)
    assert not err and all((before[axis] == after[axis]).all() for axis in "XYZ")
    assert abs(after.red - COLOR["red"].astype(int)).mean() < 1.5


def test_an_option_settles_likely_degrees(run):
    name = in_degrees("a.las", keys=None)
    errors = []
    for option in ("--degrees", "--no-degrees"):
        out, err = there_and_back(run, name, option)
        errors.append(abs(laspy.read(out).red - COLOR["red"].astype(int)).mean())
        assert not err
    assert errors[0] < 1.5 < 2.5 < errors[1]


def test_the_coordinate_system_travels_with_the_samples(run):
    cloud = ts.io.read(write_las("a.las", "1.2", 3, projected(25832), **COLOR))
    ts.pipeline.write_samples("s.ply", ts.pipeline.sample(cloud))
    back = ts.pipeline.reconstruct(ts.pipeline.read_samples("s.ply"), ts.PointCloud(cloud.pos))
    ts.io.write("b.las", back)
    assert "EPSG:25832" in run("info", "b.las")[1]


def test_a_mesh_keeps_its_faces(run):
    faces = np.arange(150).reshape(50, 3)
    out, err = there_and_back(run, write_ply("a.ply", faces, **COLOR))
    assert not err and np.array_equal(ts.io.read(out).metadata["mesh"].triangles(), faces)
    assert "50 faces" in run("reconstruct", "s.ply", "a.ply", "b.las")[2][0]


def test_evaluate_states_its_peaks_and_skips_gaps(run):
    write_ply("a.ply", height=np.where(DRAW < 0.1, np.nan, 300 * X), weight=X, **COLOR)
    options = "a.ply", "--attribute", "color,height,weight", "--picture", "a.png"
    assert "peak 255 for color, 65535 for height, 1 for weight" in run("evaluate", *options)[1]
    assert json.loads(run("evaluate", *options, "--json")[1])["psnr"]["height"] > 80


def test_a_splat_has_a_colour(run):
    name = write_ply("a.ply", f_dc_0=2 * X - 1, f_dc_1=Y, f_dc_2=X, opacity=DRAW)
    assert json.loads(run("evaluate", name, "--json", "--picture", "a.png")[1])["psnr_rgb"] > 40
    status, out, err = run("encode", name, "a.bits", "--voxel-size", 0.001, "--step", 2)
    assert status == 0 and len(err) == 1 and err[0].endswith("not opacity")
    assert run("decode", "a.bits", name, "b.npz")[0] == 0
    color = ts.io.read("b.npz").color
    truth = 255 * (0.5 + 0.2820948 * torch.tensor(np.c_[2 * X - 1, Y, X]))
    assert f"PSNR_rgb {ts.psnr(color, truth):.2f} dB" in out and ts.psnr(color, truth) > 40
    assert (
        f"{N} points merge into 100 voxels"
        in run("encode", name, "b.bits", "--voxel-size", 0.1)[2][1]
    )


def test_nodata_given_later_leaves_the_kind():
    cloud = ts.PointCloud(
        torch.tensor(np.c_[X, Y, 0 * X]), None, {"label": torch.tensor(X * 9).long() * 10}
    )
    samples = ts.pipeline.sample(cloud, continuous="label")
    labels = ts.pipeline.reconstruct(samples, cloud, nodata={"label": 0}).attributes["label"]
    assert (labels % 10).any() and not ((labels > 0) & (labels < 10)).any()


def test_encoding_colour_on_0_to_1_is_refused():
    with pytest.raises(ValueError, match="255"):
        ts.codec.encode(torch.eye(3), torch.eye(3) / 2, step=8)
