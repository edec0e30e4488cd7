"""The samples file, and the way through ``sample`` and ``reconstruct``."""

from pathlib import Path

import numpy as np
import plyfile
import pytest
import torch
from clouds import scatter, scene
from torch.testing import assert_close

import torchsample as ts

GOLDEN = Path(__file__).with_name("golden")


def there_and_back(run, cloud, *options, name="in.ply"):
    ts.io.write(name, cloud)
    ts.io.write("geometry.ply", ts.PointCloud(ts.io.read(name).pos))
    assert run("sample", name, "s.ply", "--force", *options)[0] == 0
    assert run("reconstruct", "s.ply", "geometry.ply", "out.npy", "--force")[0] == 0
    return plyfile.PlyData.read("s.ply")["vertex"], ts.io.read("out.npy")


@pytest.mark.parametrize("options", [(), ("--fit",), ("--method", "adaptive", "--order", 2)])
def test_every_attribute_is_carried(run, options):
    cloud = scene()
    rows, back = there_and_back(run, cloud, "--count", 600, *options)
    index = torch.from_numpy(rows["index"].copy())
    assert (
        len(index) == 600
        and rows["red"].dtype == np.uint8
        and np.array_equal(rows["red"], cloud.color[index, 0])
    )
    assert ts.psnr(back.color, cloud.color) > 29 and torch.equal(back.pos, cloud.pos)
    assert back.attributes["label"].unique().tolist() == [2, 9]
    for name, values in cloud.attributes.items():
        rebuilt = back.attributes[name]
        assert (
            rebuilt.dtype == values.dtype
            and values.min() <= rebuilt.min() <= rebuilt.max() <= values.max()
        )
        assert (rebuilt.double() - values).std() < 0.25 * values.double().std()
        assert ("--fit" in options and name not in ("label", "gps_time")) or torch.equal(
            rebuilt[index], values[index]
        )
    fitted = {name for name in rows.data.dtype.names if name.startswith("fitted_")}
    assert len(fitted) == 5 * ("--fit" in options) and all(
        rows[n].dtype.kind == "f" for n in fitted
    )


def test_fitted_values_rebuild_better(run):
    cloud = scene()
    plain, fitted = (there_and_back(run, cloud, *options)[1].color for options in ((), ("--fit",)))
    assert ts.psnr(fitted, cloud.color) > ts.psnr(plain, cloud.color) + 0.7


def test_odd_fields_survive(run):
    cloud = scene(500)
    cloud.pos[250:] = cloud.pos[:250]
    odd = {
        "index": torch.arange(500) * 2**54,
        "normal": cloud.pos.clone(),
        "my kind": np.array(["a", "b"] * 250),
    }
    odd |= {
        "holes": cloud.pos[:, 0].where(cloud.pos[:, 1] > 0.5, torch.nan),
        "fitted_red": torch.ones(500),
    }
    cloud = ts.PointCloud(cloud.pos, (cloud.color * 257 + 3) / 257, odd)
    rows, back = there_and_back(run, cloud, "--ratio", 1, "--fit", name="in.npy")
    assert rows["red"].dtype == np.uint8 and rows["index"].tolist() == list(range(500))
    assert_close(back.color, cloud.color, rtol=0, atol=1e-4)
    assert np.array_equal(back.attributes.pop("my kind"), odd.pop("my kind"))
    assert_close(back.attributes, odd, equal_nan=True)


def test_the_user_decides_what_is_a_category(run):
    cloud = scene()
    options = "--attribute", "label,height", "--continuous", "label", "--categorical", "height"
    _, back = there_and_back(run, cloud, *options)
    assert back.color is None and len(back.attributes["label"].unique()) > 2
    assert torch.isin(back.attributes["height"], cloud.attributes["height"]).all()


@pytest.mark.parametrize("count", [1, 2, 9000])
@pytest.mark.parametrize("options", [(), ("--method", "adaptive", "--fit", "--memory", "4M")])
def test_labels_alone(run, count, options):
    cloud = scene(count)
    labels = cloud.attributes["label"]
    _, back = there_and_back(run, ts.PointCloud(cloud.pos, None, {"label": labels}), *options)
    assert count == 2 or (back.attributes["label"] == labels).float().mean() > 0.98
    assert run("evaluate", "in.ply", "--picture", "a.png", *options[:3])[0] == 0


def test_the_geometry_keeps_what_the_samples_do_not_carry(run):
    ts.io.write("in.las", scene())
    assert run("sample", "in.las", "s.ply", "--attribute", "color")[0] == 0
    assert run("reconstruct", "s.ply", "in.las", "out.laz")[0] == 0
    before, after = ts.io.read("in.las"), ts.io.read("out.laz")
    assert torch.equal(after.pos, before.pos) and 29 < ts.psnr(after.color, before.color) < 60
    assert all(
        np.array_equal(after.attributes[name], values) for name, values in before.attributes.items()
    )


def test_samples_of_other_geometry_are_refused(run):
    cloud = scene()
    there_and_back(run, cloud)
    for pos in (cloud.pos[1:], cloud.pos.flip(0), cloud.pos + 1e-3):
        ts.io.write("other.ply", ts.PointCloud(pos))
        status, _, err = run("reconstruct", "s.ply", "other.ply", "wrong.ply")
        assert status == 1 and "does not belong" in err[0] and not Path("wrong.ply").exists()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"samples 2", b"samples 3", "newer"),
        (b"samples 2", b"samples x", "damaged"),
        (b'"blend": [', b'"blend": [1, ', "damaged"),
        (b'"uint8"', b'"u1,(("', "damaged"),
        (b"attribute {", b"attribute [{", "damaged"),
        (b'"k": 8', b'"k": -8', "damaged"),
        (b"order ", b"other ", "damaged"),
        (b"int index", b"int place", "damaged"),
        (b"int index", b"float index", "damaged"),
        (b"float x", b"int x", "not at the points"),
    ],
)
def test_damaged_and_newer_samples_are_refused(run, old, new, cause):
    there_and_back(run, scene())
    Path("s.ply").write_bytes(Path("s.ply").read_bytes().replace(old, new, 1))
    status, _, err = run("reconstruct", "s.ply", "in.ply", "wrong.ply")
    assert status == 1 and len(err) == 1 and cause in err[0] and "s.ply" in err[0]


@pytest.mark.parametrize("version", [1, 2])
def test_samples_of_every_version_open(run, version):
    expected = GOLDEN / f"v{version}-rebuilt.ply"
    ts.io.write("geometry.ply", ts.PointCloud(ts.io.read(expected).pos))
    status, _, err = run(
        "reconstruct", GOLDEN / f"v{version}-samples.ply", "geometry.ply", "out.ply"
    )
    assert status == 0 and not any("samples.ply" in line for line in err)
    back, known = ts.io.read("out.ply"), ts.io.read(expected)
    assert_close(back.color, known.color, rtol=0, atol=1)
    assert_close(
        back.attributes.pop("intensity"), known.attributes.pop("intensity"), rtol=0, atol=2
    )
    assert_close(back.attributes, known.attributes, rtol=0, atol=1e-3)


def test_the_blend_is_stored_and_beats_either_order(run):
    cloud = scene()
    cloud.color = (cloud.color + 30 * scatter(3000, 3, 5).float()).clamp(0, 255).round()
    quality = {
        order: ts.psnr(there_and_back(run, cloud, "--order", order)[1].color, cloud.color)
        for order in (1, 2, "auto")
    }
    assert quality["auto"] > max(quality[1], quality[2]) + 0.05
    blends = ts.pipeline.read_samples("s.ply").blends
    assert blends["red"] == blends["blue"] != blends["height"]
    assert sum(blends["red"]) == pytest.approx(1)


@pytest.mark.parametrize("options", [(), ("--fit",)])
@pytest.mark.slow
def test_no_edit_of_one_byte_changes_the_output_unnoticed(run, options):
    there_and_back(run, scene(200), *options)
    sound, expected = Path("s.ply").read_bytes(), Path("out.npy").read_bytes()
    rng, warned = np.random.default_rng(0), 0
    for place in rng.choice(len(sound), 300, replace=False):
        edited = bytearray(sound)
        edited[place] ^= 1 << rng.integers(8)
        Path("s.ply").write_bytes(edited)
        status, _, err = run("reconstruct", "s.ply", "geometry.ply", "out.npy", "--force")
        said = any("s.ply" in line for line in err)
        assert said or (status == 0 and Path("out.npy").read_bytes() == expected)
        warned += said and status == 0
    assert warned > 50


def edit_samples(run, change, *options):
    ts.io.write("in.ply", scene())
    assert run("sample", "in.ply", "s.ply", "--force", "--fit", *options[:2])[0] == 0
    samples = ts.io.read("s.ply")
    ts.io.write("edited.ply", change(samples) or samples)
    status, _, err = run("reconstruct", "edited.ply", "in.ply", "out.ply", "--force", *options[2:])
    assert status == 0
    return ts.io.read("out.ply"), err


def test_an_edited_field_warns_and_is_used(run):
    back, err = edit_samples(run, lambda s: s.attributes.update(height=s.attributes["height"] + 50))
    assert len(err) == 1 and "'height' has changed" in err[0]
    assert_close(back.attributes["height"], back.pos[:, 2] + 50, rtol=0, atol=0.05)


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 2)])
def test_colour_that_is_painted_on_the_samples_of_a_deeper_one_is_used(run, rows):
    cloud = scene()
    cloud.color = (cloud.color * 256 + 3) / 257
    there_and_back(run, cloud, "--fit")
    samples = ts.io.read("s.ply")[rows]
    samples.color[samples.pos[:, 0] < 0.5] = 7
    ts.io.write("painted.ply", samples)
    assert run("reconstruct", "painted.ply", "in.ply", "out.ply")[0] == 0
    color = ts.io.read("out.ply").color
    assert (color[cloud.pos[:, 0] < 0.3] - 7).abs().max() < 0.5
    assert ts.psnr(*(c[cloud.pos[:, 0] > 0.7] for c in (color, cloud.color))) > 25


@pytest.mark.parametrize("method", ["rags", "rabs"])
def test_the_paper_methods_pick_as_their_functions_do_or_on_the_papers_graph(run, method):
    cloud, sampler = scene(), getattr(ts, method)
    paper = ts.build_graph(cloud.pos, weights="paper")
    for options, graph in (((), None), (("--weights", "paper"), paper)):
        rows, _ = there_and_back(run, cloud, "--method", method, *options)
        assert rows["index"].tolist() == sampler(cloud.pos, graph=graph).tolist()
        samples = ts.pipeline.read_samples("s.ply")
        assert (samples.graph_options.weights == "paper") == (not samples.blends) == bool(options)


def test_samples_may_be_shuffled_and_removed(run):
    plain, _ = edit_samples(run, lambda s: None)
    back, err = edit_samples(run, lambda s: s[torch.arange(len(s)).flip(0)])
    assert not err and (back.color - plain.color).abs().max() <= 1
    back, err = edit_samples(run, lambda s: s[::2])
    assert len(err) == 1 and "added or removed" in err[0] and ts.psnr(back.color, plain.color) > 25


def test_added_fields_and_colour_come_back(run):
    def add(samples):
        samples.color = (samples.pos[:, :1].expand(-1, 3) * 200).round()
        samples.attributes["tree"] = (samples.pos[:, 0] > 0.5).to(torch.uint8) * 5
        samples.attributes["age"] = (samples.pos[:, 1] * 9).to(torch.int16) * 10

    back, err = edit_samples(run, add, "--attribute", "height", "--continuous", "age")
    assert not err and back.attributes["tree"].unique().tolist() == [0, 5]
    assert ((back.attributes["tree"] == 5) == (back.pos[:, 0] > 0.5)).float().mean() > 0.98
    assert (back.color - back.pos[:, :1] * 200).abs().mean() < 1
    assert (back.attributes["age"] % 10).any()
