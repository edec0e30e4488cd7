"""The functions give what the commands give."""

from pathlib import Path

import pytest
import torch
from clouds import scene

import torchsample as ts


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--ratio 0.1 --fit --order 2", {"ratio": 0.1, "fit": True, "order": 2}),
        ("--count 90 --method fps --k 6", {"count": 90, "method": "fps", "k": 6}),
        ("--memory 4M --attribute color,label", {"memory": "4M", "attribute": "color,label"}),
    ],
)
def test_sample_and_reconstruct(run, flags, options):
    cloud = scene(6000)
    ts.io.write("in.ply", cloud)
    assert run("sample", "in.ply", "s.ply", *flags.split())[0] == 0
    assert run("reconstruct", "s.ply", "in.ply", "out.ply")[0] == 0
    ts.pipeline.write_samples("ours.ply", samples := ts.pipeline.sample(cloud, **options))
    bodies = [Path(name).read_bytes().split(b"end_header")[1] for name in ("s.ply", "ours.ply")]
    assert bodies[0] == bodies[1] and len(samples) == len(ts.io.read("s.ply"))
    rebuilt = ts.pipeline.reconstruct(ts.pipeline.read_samples("ours.ply"), cloud)
    expected = ts.io.read("out.ply")
    assert torch.equal(rebuilt.color, expected.color)
    torch.testing.assert_close(rebuilt.attributes, expected.attributes, rtol=0, atol=0)


@pytest.mark.parametrize(
    "options",
    [{"ratio": 2}, {"count": 0}, {"ratio": 0.1, "count": 5}, {"method": "best"}, {"order": 3},
     {"k": 65}, {"memory": "1K"}, {"attribute": ["nothing"]}],
    ids=str,
)  # fmt: skip
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options)).replace("attribute", "field")):
        ts.pipeline.sample(scene(50), **options)


def test_other_arguments_are_refused(tmp_path):
    samples = ts.pipeline.sample(scene(50))
    with pytest.raises(ValueError, match="other positions"):
        ts.pipeline.reconstruct(samples, scene(50, 1))
    with pytest.raises(TypeError, match="PointCloud"):
        ts.pipeline.sample(torch.rand(9, 3))
    with pytest.raises(ValueError, match="must end in"):
        ts.pipeline.write_samples(tmp_path / "s.laz", samples)
