import laspy
import numpy as np
import pytest
import torch
from clouds import scatter, scene
from surveys import COLOR, DRAW, X, Y, in_degrees, projected, read_ply, write_las, write_ply
from torch.testing import assert_close

import torchsample as ts


def test_quantities_are_upsampled_and_categories_voted_on():
    source, pos = scene(500), scene(2000, 1).pos
    source.attributes["label"] = (scatter(500, 1, 7)[:, 0] * 3).long() * 10
    found = ts.pipeline.transfer(source, ts.PointCloud(pos))
    height, times = source.attributes["height"], source.attributes["gps_time"]
    expected = ts.upsample(height, source.pos, pos).clamp(height.min(), height.max())
    assert_close(found.attributes["height"], expected)
    assert_close(
        found.color, ts.upsample(source.color, source.pos, pos).clamp(0, 255), rtol=0, atol=0.51
    )
    assert torch.equal(
        found.attributes["gps_time"],
        times[torch.cdist(pos.double(), source.pos.double()).argmin(1)],
    )
    index, weight = ts.upsampling_weights(source.pos, pos)
    votes = torch.zeros(2000, 21).scatter_add_(
        1, source.attributes["label"][index], weight.clamp(0)
    )
    assert torch.equal(found.attributes["label"], votes.argmax(1))


def test_a_subsample_comes_back_exactly():
    cloud = scene()
    cloud.attributes |= {"id": torch.arange(3000), "normal": scatter(3000) - 0.5}
    part = ts.pipeline.thin(cloud)
    back = ts.pipeline.transfer(part, ts.PointCloud(cloud.pos))[part.attributes["id"]]
    assert_close((back.color, back.attributes), (part.color, part.attributes), rtol=0, atol=0)


def test_the_target_keeps_its_fields(run):
    write_ply("a.ply", label=(X > 0.5).astype("u1") * 7, **COLOR)
    write_ply("b.ply", x=Y, y=X, z=0 * X + 0.03, quality=DRAW)
    assert run("transfer", "a.ply", "b.ply", "c.ply")[::2] == (0, [])
    out = read_ply("c.ply")
    assert (out["quality"] == DRAW).all() and abs(out["red"] - Y * 255).mean() < 3
    assert set(out["label"]) == {0, 7} and ((out["label"] == 7) == (Y > 0.5)).mean() > 0.98


def test_a_clash_is_an_error_unless_an_option_settles_it(run):
    write_las("a.las", classification=np.where(X > 0.5, 6, 2), intensity=0 * X + 5)
    files = "a.las", write_las("b.las", intensity=COLOR["red"], **COLOR), "c.las"
    status, _, err = run("transfer", *files)
    assert status == 1 and "classification" in err[0] and "--overwrite" in err[0]
    assert run("transfer", *files, "--attribute", "classification", "--overwrite")[::2] == (0, [])
    expected = laspy.read("b.las")
    expected.classification = laspy.read("a.las").classification
    assert laspy.read("c.las").points == expected.points
    assert (
        run("transfer", *files, "--attribute", "intensity,color", "--prefix", "old_", "--force")[0]
        == 0
    )
    out = laspy.read("c.las")
    assert (
        (out.old_intensity == 5).all() and (out.red == COLOR["red"]).all() and not out.old_red.any()
    )


def test_far_points_get_no_data(run):
    fields = {"heat": X, "label": (X > 0.5).astype("u1"), "code": (X * 256).astype("u1")}
    black = {name: 0 * values for name, values in COLOR.items()}
    write_ply("a.ply", classification=fields["label"] + 2, **fields, **black)
    far = DRAW < 0.3
    write_ply("b.ply", z=np.where(far, 0.11, 0.09))
    status, _, err = run("transfer", "a.ply", "b.ply", "c.las", "--max-distance", 0.1)
    assert status == 0 and f"{far.sum()} points have no source within 0.1" in err[0]
    out = ts.io.read("c.las")
    assert out.metadata["nodata"] == {"label": 255, "code": -1}
    for name, blank in (("label", 255), ("code", -1), ("classification", 0)):
        assert np.array_equal(out.attributes[name] == blank, far)
    assert np.array_equal(out.attributes["heat"].isnan(), far)
    assert np.array_equal(out.color.sum(1) == 0, far)


LAYOUTS = {
    "alike": lambda a, b: (a, b),
    "few sources": lambda a, b: (a[:5], b),
    "few targets": lambda a, b: (a, b[:3]),
    "apart": lambda a, b: (a, b + torch.tensor([1.2, 0, 0])),
    "sources in a corner": lambda a, b: (a * 0.1, b),
    "ties": lambda a, b: ((a * 12).round(), (b * 24).round() / 2),
    "one place": lambda a, b: (a * 0, b * 0),
}


@pytest.mark.filterwarnings("ignore:.*no source within")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_tiles_give_what_one_piece_gives(layout):
    sources, targets = LAYOUTS[layout](scatter(15_000, 3, 1), scatter(20_000, 3, 2))
    draw = scatter(len(sources), 4, 3)
    fields = {
        "heat": draw[:, 0].where(draw[:, 1] < 0.9, torch.nan),
        "label": (draw[:, 2] * 4).long(),
    }
    fields |= {
        "rotation": draw - 0.5,
        "name": np.array(["a", "bb"])[(draw[:, 0] > 0.5).numpy() * 1],
    }
    clouds = ts.PointCloud(sources, (draw[:, :3] * 255).round(), fields), ts.PointCloud(targets)
    whole, tiled = (ts.pipeline.transfer(*clouds, max_distance=0.7, memory=m) for m in (None, "4M"))
    assert np.array_equal(whole.attributes.pop("name"), tiled.attributes.pop("name"))
    assert_close((tiled.color, tiled.attributes), (whole.color, whole.attributes), equal_nan=True)


@pytest.mark.parametrize("suffixes", ["ply ply ply", "laz ply las", "ply las laz", "las laz ply"])
def test_files_in_chunks_give_what_whole_ones_give(run, suffixes):
    names = [f"{name}.{suffix}" for name, suffix in zip("abc", suffixes.split(), strict=True)]
    source = scene(14_000)
    source.attributes["label"][-1] = 200
    ts.io.write(names[0], source)
    ts.io.write(
        names[1], ts.PointCloud(scene(17_000, 1).pos, attributes={"own": torch.arange(17_000)})
    )
    results = []
    for memory in ((), ("--memory", "4M")):
        status, _, err = run("transfer", *names, "--overwrite", "--force", *memory)
        assert status == 0, err
        out = ts.io.read(names[2])
        results.append((out.pos, out.color, {n: v.double() for n, v in out.attributes.items()}))
    assert_close(*results, rtol=0, atol=0)


def test_coordinate_systems_are_compared(run):
    write_las("utm32.las", "1.2", 3, projected(25832), **COLOR)
    write_las("utm33.las", "1.2", 3, projected(25833))
    options = "c.las", "--attribute", "color", "--overwrite"
    assert "EPSG:25833" in run("transfer", "utm32.las", "utm33.las", *options)[2][0]
    status, _, err = run("transfer", in_degrees("a.las"), "utm33.las", *options)
    assert status == 1 and "degrees" in err[0]
    run("thin", "a.las", "part.las")
    assert run("transfer", "part.las", in_degrees("b.las", keys=None), *options)[::2] == (0, [])
    assert abs(laspy.read("c.las").red - COLOR["red"].astype(int)).mean() < 1.5


def test_far_points_leave_the_standard_fields_of_las_unset(run):
    write_las("a.las", return_number=np.full(3000, 2), intensity=np.full(3000, 9))
    write_las("b.las", z=np.where(DRAW < 0.3, 5, 0))
    assert run("transfer", "a.las", "b.las", "c.las", "--overwrite", "--max-distance", 1)[0] == 0
    out = laspy.read("c.las")
    assert not list(out.point_format.extra_dimensions)
    assert np.array_equal(out.return_number, 2 * (DRAW >= 0.3))
    assert np.array_equal(out.intensity, 9 * (DRAW >= 0.3))
