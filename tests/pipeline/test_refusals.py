"""A job that would replace, drop or mix something stops before it writes, and names the way on."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from surveys import COLOR, DRAW, N, X, Y, in_degrees, projected, read_ply, write_las, write_ply

import torchsample as ts


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_stops_until(run, line, *way_on):
    before = files()
    status, out, (error,) = run(*line.split())
    assert (status, out) == (1, "") and way_on[0] in error and files() == before
    assert run(*line.split(), *way_on)[0] == 0 and files() != before


@pytest.mark.parametrize(
    "line",
    [
        "thin a.ply b.ply",
        "transfer a.ply bare.ply b.ply",
        "fill a.ply b.ply --nodata color=0",
        "sample a.ply b.ply",
        "reconstruct s.ply a.ply b.ply",
        "encode a.ply b.ply --voxel-size 0.01",
        "decode a.tsc a.ply b.ply",
    ],
)
def test_no_command_replaces_a_file_unasked(run, line):
    write_ply("a.ply", **COLOR), write_ply("bare.ply"), write_ply("b.ply", heat=X)
    assert run("sample", "a.ply", "s.ply")[0] == 0
    assert run("encode", "a.ply", "a.tsc", "--voxel-size", 0.01)[0] == 0
    assert_stops_until(run, line, "--force")


def test_nor_does_a_function_of_the_pipeline_unless_the_file_is_empty(run):
    samples = ts.pipeline.sample(ts.io.read(write_ply("a.ply", **COLOR)))
    write_ply("bare.ply")
    for job in (
        lambda **force: ts.pipeline.thin_file("a.ply", "b.ply", **force),
        lambda **force: ts.pipeline.transfer_file("a.ply", "bare.ply", "b.ply", **force),
        lambda **force: ts.pipeline.write_samples("b.ply", samples, **force),
    ):
        Path("b.ply").write_bytes(b"")
        job()
        with pytest.raises(ValueError, match=r"b\.ply: exists.*force="):
            job()
        job(force=True)


@pytest.mark.parametrize("command", ["thin", "sample"])
@pytest.mark.parametrize("change", ["folder", "input", "output", "option"])
def test_a_sequence_skips_only_what_these_inputs_and_options_gave(run, command, change):
    for day, heat in (("monday", X), ("tuesday", Y)):
        Path(day).mkdir()
        write_ply(f"{day}/1.ply", heat=heat)
    assert "1 written" in run(command, "monday", "out")[1]
    os.utime("monday/1.ply")
    assert "0 written, 1 skipped" in run(command, "monday", "out")[1]
    if change in ("input", "output"):
        os.utime(write_ply("monday/1.ply" if change == "input" else "out/1.ply", heat=Y), (0, 0))
    folder = "tuesday" if change == "folder" else "monday"
    assert_stops_until(
        run, f"{command} {folder} out {'--count 9' * (change == 'option')}", "--force"
    )


@pytest.mark.parametrize("output", ["b.las", "b.pcd"])
def test_a_field_is_not_dropped(run, output):
    Path("a.csv").write_text("x,y,z,code\n1.5,1.5,2.5,EP\n2.5,1.5,2.5,TREE\n")
    assert_stops_until(run, f"thin a.csv {output}", "--allow-loss")


def test_nor_is_one_that_could_not_be_read(run):
    np.savez("a.npz", pos=np.c_[X, Y, X], heat=X, covariance=np.zeros((N, 3, 3)))
    assert_stops_until(run, "thin a.npz b.npz", "--allow-loss")
    assert_stops_until(run, "transfer a.npz b.npz c.npz --prefix new_", "--attribute", "heat")
    assert_stops_until(run, "sample a.npz s.ply", "--attribute", "heat")


def test_coordinate_systems_are_not_mixed(run):
    write_las("a.las", "1.2", 3, projected(25832), **COLOR)
    write_las("b.las", "1.2", 3, projected(25833))
    assert_stops_until(run, "transfer a.las b.las c.las --overwrite", "--allow-mixing")
    assert run("sample", "a.las", "s.ply")[0] == 0
    assert_stops_until(run, "reconstruct s.ply b.las d.las", "--allow-mixing")


def test_units_in_headers_are_not_mixed(run):
    Path("a.csv").write_text("x (ft),y (ft),z (ft),heat\n1.5,1.5,2.5,0.5\n")
    Path("b.csv").write_text("x (m),y (m),z (m)\n1.5,1.5,2.5\n")
    assert_stops_until(run, "transfer a.csv b.csv c.csv", "--allow-mixing")


def test_a_cloud_far_from_the_source_gets_no_labels(run):
    write_ply("a.ply", label=(X > 0.5).astype("u1")), write_ply("b.ply", x=X + 5000)
    assert_stops_until(run, "transfer a.ply b.ply c.ply", "--max-distance", 1)
    assert (read_ply("c.ply")["label"] == 255).all()


def test_the_clouds_of_a_stack_are_not_mixed(run):
    color = np.stack(list(COLOR.values()), 1)
    for name, shift in (("a.npz", 0), ("apart.npz", 2)):
        pos = np.c_[X + shift * (DRAW < 0.5), Y, 0 * X]
        np.savez(name, pos=pos, color=color, batch=(DRAW < 0.5).astype("u1"))
    assert_stops_until(run, f"transfer a.npz {write_ply('b.ply')} c.ply", "--allow-mixing")
    assert_stops_until(run, "encode a.npz a.tsc --voxel-size 0.1", "--allow-mixing")
    assert run("encode", "apart.npz", "b.tsc", "--voxel-size", 0.1)[0] == 0


@pytest.mark.parametrize(
    "line", ["thin a.las b.las", "sample a.las s.ply", "transfer a.las a.las b.las --overwrite"]
)
def test_undeclared_degrees_are_not_lengths(run, line):
    in_degrees("a.las", keys=None)
    assert_stops_until(run, line, "--degrees")


def test_degrees_are_not_cut_into_voxels(run):
    assert_stops_until(run, f"encode {in_degrees('a.las')} a.tsc --voxel-size 1e-5", "--no-degrees")


@pytest.mark.parametrize(
    ("name", "mark"),
    [("height", -9999), ("height", -3.4028235e38), ("depth", 9999), ("aspect", -1)],
)
@pytest.mark.parametrize("line", ["transfer a.ply b.ply c.ply", "fill a.ply c.ply"])
def test_an_undeclared_mark_for_no_data_is_not_averaged(run, name, mark, line):
    write_ply("a.ply", **{name: np.where(DRAW < 0.1, mark, 100 + 200 * X).astype("f4")})
    write_ply("b.ply", x=Y, y=X)
    assert_stops_until(run, line, "--nodata", f"{name}={mark}")
    found = read_ply("c.ply")[name]
    assert ((found == np.float32(mark)) | (abs(found - 200) < 101)).all()
    assert run("sample", "a.ply", "s.ply")[0] == 1 and run("info", "a.ply")[0] == 0
    assert run("sample", "a.ply", "s.ply", "--nodata", f"{name}=nan")[0] == 0


def test_such_a_number_among_its_neighbours_is_a_value():
    depth = torch.from_numpy(np.r_[-9999, -9998.5 * X[1:]])
    cloud = ts.PointCloud(torch.from_numpy(np.c_[X, Y, X]), None, {"depth": depth})
    assert len(ts.pipeline.sample(cloud)) == N // 4


def test_swapped_degrees_are_not_lengths(run):
    rows = "".join(f"45.000{n},-122.0001,0.5\n" for n in range(9))
    Path("a.csv").write_text("lon,lat,alt\n" + rows)
    assert "--no-degrees" in run("thin", "a.csv", "b.csv", "--spacing", "1")[2][0]
    assert run("thin", "a.csv", "b.csv", "--spacing", "1", "--columns", "lat,lon,alt")[0] == 0
    assert len(ts.io.read("b.csv", columns="lat,lon,alt")) == 9


@pytest.mark.parametrize("tiles", [(), ("--memory", "4M")])
def test_a_row_without_a_height_is_not_lost_unasked(run, tiles):
    rows = "".join(f"{n}.5,{n % 3},{n or ''},0.5\n" for n in range(9))
    Path("a.csv").write_text("x,y,z,heat\n" + rows)
    transfer = ("transfer", "a.csv", "a.csv", "b.csv", "--prefix", "new_", *tiles)
    for job in (transfer, ("fill", "a.csv", "b.csv")):
        assert "lack 1 rows" in run(*job)[2][0] and not Path("b.csv").exists()
    assert run(*transfer, "--allow-loss")[0] == 0 and len(ts.io.read("b.csv")) == 8
    assert run("thin", "a.csv", "c.csv", *tiles)[0] == 0


def test_a_target_with_two_readings_names_its_own_option(run):
    np.save("b.npy", np.stack([X, Y, X]))
    Path("b.csv").write_text("".join(f"{n},0.5,0.{n + 1},0.5\n" for n in range(9)))
    source = write_ply("a.ply", heat=X)
    assert "--target-axes" in run("transfer", source, "b.npy", "c.ply")[2][0]
    assert "--target-columns" in run("transfer", source, "b.csv", "c.ply")[2][0]
