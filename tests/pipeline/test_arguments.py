"""What callers pass: narrow types, buffers that they reuse, and mistakes."""

import numpy as np
import pytest
import torch
from clouds import scatter, scene, seeded
from torch.testing import assert_close

import torchsample as ts

JOBS = {
    "thin": lambda cloud: ts.pipeline.thin(cloud, 1.0),
    "transfer": lambda cloud: ts.pipeline.transfer(cloud, cloud, attribute="label", prefix="new_"),
    "fill": ts.pipeline.fill,
    "reconstruct": lambda cloud: ts.pipeline.reconstruct(ts.pipeline.sample(cloud), cloud),
    "slice": lambda cloud: cloud[:],
    "data": lambda cloud: ts.PointCloud.from_data(cloud.to_data()),
}


def tensors(cloud):
    return {"pos": cloud.pos, "color": cloud.color, **cloud.attributes}


def cloud_with_a_gap(pos):
    heat = scatter(len(pos), seed=3)[:, 0].float()
    heat[5] = torch.nan
    attributes = {"heat": heat, "label": torch.arange(len(pos)) % 3}
    return ts.PointCloud(pos, (255 * scatter(len(pos), seed=2)).round(), attributes)


@pytest.mark.parametrize("job", JOBS)
def test_a_result_outlasts_an_edit_of_the_input(job):
    cloud = cloud_with_a_gap(scatter(300).float())
    result = tensors(JOBS[job](cloud))
    before = {name: values.clone() for name, values in result.items()}
    for values in tensors(cloud).values():
        values.zero_()
    assert_close(result, before, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.float16, torch.bfloat16])
def test_narrow_positions_give_what_wide_ones_give(job, dtype):
    pos = torch.randint(0, 250, (300, 3), generator=seeded(0))
    narrow = tensors(JOBS[job](cloud_with_a_gap(pos.to(dtype))))
    wide = tensors(JOBS[job](cloud_with_a_gap(pos.float())))
    assert_close(narrow, wide, rtol=0, atol=0, equal_nan=True, check_dtype=False)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "int16"])
def test_narrow_indices_choose_the_same_rows(dtype):
    cloud = ts.PointCloud(torch.eye(3), attributes={"name": np.array(["a", "b", "c"])})
    rows = np.array([2, 0, 1], dtype)
    for subset in (cloud[rows], cloud[torch.from_numpy(rows)]):
        assert subset.pos.argmax(1).tolist() == [2, 0, 1]
        assert subset.attributes["name"].tolist() == ["c", "a", "b"]


@pytest.mark.parametrize("memory", [None, np.float32(2**22), np.int32(2**22)])
def test_numpy_scalars_count_as_python_numbers(memory):
    cloud = scene(10_000)
    assert len(ts.pipeline.thin(cloud, np.float32(0.7), memory=memory)) == 7000
    assert len(ts.pipeline.thin(cloud, np.float16(0.5), memory=memory)) == 5000
    assert len(ts.pipeline.thin(cloud, count=np.uint8(200), memory=memory)) == 200
    options = {"order": np.int8(2), "k": np.uint8(6), "nodata": {"color": np.uint8(255)}}
    narrow = ts.pipeline.sample(cloud, np.float32(0.7), memory=memory, **options)
    wide = ts.pipeline.sample(cloud, 0.7, memory=memory, order=2, k=6, nodata={"color": 255})
    assert np.array_equal(narrow.index, wide.index) and narrow.fields == wide.fields


@pytest.mark.filterwarnings("error")
def test_a_numpy_false_overrules_declared_degrees():
    pos = scatter(500) * torch.tensor([0.01, 0.01, 50]) + torch.tensor([8, 47, 0])
    cloud = ts.PointCloud(pos, metadata={"crs": {"axes": ["lon", "lat", "alt"]}})
    expected = ts.pipeline.thin(ts.PointCloud(pos), spacing=5, degrees=False)
    assert torch.equal(ts.pipeline.thin(cloud, spacing=5, degrees=np.False_).pos, expected.pos)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_source_of_weight_zero_spreads_nothing(bad):
    pos = scatter(200)
    normal = torch.nn.functional.normalize(scatter(200, seed=1))
    attributes = {"heat": pos[:, 0].clone(), "normal": normal, "label": (9 * pos[:, 1]).round()}
    for values in attributes.values():
        values[0] = bad
    result = ts.pipeline.transfer(ts.PointCloud(pos, attributes=attributes), ts.PointCloud(pos))
    assert_close(result.attributes, attributes, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("job", [ts.pipeline.thin, ts.pipeline.sample])
def test_a_count_in_the_place_of_the_ratio_names_count(job):
    with pytest.raises(ValueError, match="use count"):
        job(scene(50), 20)


def test_errors_name_the_callers_argument():
    cloud = scene(50)
    lost = ts.PointCloud(torch.full((5, 3), torch.nan))
    with pytest.raises(ValueError, match=r"^target\.pos must be finite"):
        ts.pipeline.transfer(cloud, lost)
    with pytest.raises(ValueError, match=r"^geometry\.pos must be finite"):
        ts.pipeline.reconstruct(ts.pipeline.sample(cloud), lost)
    with pytest.raises(ValueError, match=r"^time: the source has no field 'when'"):
        ts.pipeline.transfer(cloud, cloud, time="when")
    with pytest.raises(TypeError, match=r"^categorical must be"):
        ts.pipeline.fill(cloud, categorical=3)
    with pytest.raises(TypeError, match=r"^path must be a path"):
        ts.pipeline.thin_file(cloud, "out.ply")
