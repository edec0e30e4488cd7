import laspy
import numpy as np
import pytest
import torch
from clouds import scene
from surveys import COLOR, DRAW, X, Y, read_ply, with_nodata, write_las, write_ply
from torch.testing import assert_close

import torchsample as ts

HOLE = np.hypot(X - 0.5, Y - 0.5) < 0.2


@pytest.mark.parametrize("order", [1, 2])
def test_it_is_the_solve_and_known_values_stay(order):
    cloud, hole = scene(), torch.from_numpy(DRAW < 0.4)
    cloud.color += 0.3 * (cloud.color < 255)
    gaps = ts.PointCloud(cloud.pos, cloud.color.where(~hole[:, None], torch.nan), cloud.attributes)
    found, known = ts.pipeline.fill(gaps, order=order), (~hole).nonzero()[:, 0]
    expected = ts.reconstruct(cloud.color[known], known, ts.build_graph(cloud.pos), order=order)
    assert torch.equal(found.color[known], cloud.color[known]) and gaps.color.isnan().any()
    assert_close(found.color, expected.clamp(0, 255))
    assert_close(found.attributes, cloud.attributes, rtol=0, atol=0)


def test_each_field_is_filled_as_its_kind_asks(run):
    truth = {"heat": X, "label": np.where(X < 0.5, 2, 9).astype("f4"), "time": 5 + Y}
    truth |= {"nx": np.cos(X), "ny": np.sin(X), "nz": 0 * X}
    write_ply("a.ply", **{name: np.where(HOLE, np.nan, v) for name, v in truth.items()})
    assert run("fill", "a.ply", "b.ply")[::2] == (0, [])
    out = read_ply("b.ply")
    assert all((out[name][~HOLE] == values[~HOLE]).all() for name, values in truth.items())
    assert abs(out["heat"] - X).max() < 0.07 and np.isin(out["time"], truth["time"]).all()
    assert set(out["label"]) == {2, 9} and (out["label"] == truth["label"]).mean() > 0.98
    np.testing.assert_allclose(np.hypot(out["nx"], out["ny"]), 1, atol=1e-5)


def test_declared_nodata_is_filled(run):
    assert run("fill", with_nodata("a.las", HOLE), "b.las")[::2] == (0, [])
    before, after = laspy.read("a.las"), laspy.read("b.las")
    assert before.points[~HOLE] == after.points[~HOLE] and abs(after.height - 10 - X).max() < 0.06


def test_colour_is_filled(run):
    write_ply("nan.ply", **{n: np.where(HOLE, np.nan, v / 255) for n, v in COLOR.items()})
    write_las("black.las", **{n: np.where(HOLE, 0, v.astype("u2") * 257) for n, v in COLOR.items()})
    for name, options in (("nan.ply", ()), ("black.las", ("--nodata", "color=0"))):
        assert run("fill", name, f"b-{name}", *options)[0] == 0
        errors = abs(ts.io.read(f"b-{name}").color.numpy() - np.stack(list(COLOR.values()), 1))
        assert errors[HOLE].max() < 20 and np.median(errors[~HOLE]) < 1e-4


def test_columns_have_gaps_of_their_own_and_infinity_stays():
    values = torch.tensor(np.c_[X, Y])
    values[::2, 0], values[1::2, 1], values[1, 0] = torch.nan, torch.nan, torch.inf
    cloud = ts.PointCloud(torch.tensor(np.c_[X, Y, 0 * X]), attributes={"uv": values})
    found = ts.pipeline.fill(cloud).attributes["uv"]
    assert found[1, 0] == torch.inf and (found - cloud.pos[:, :2])[2:].abs().max() < 0.06


def test_what_cannot_be_filled_is_said(run):
    err = run("fill", write_ply("a.ply", heat=X * np.nan, other=X), "b.ply")[2]
    assert "heat has no value" in err[0] and "nothing was filled" in err[1]
