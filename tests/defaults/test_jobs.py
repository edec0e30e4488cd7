"""The calls on whole clouds keep the promises of those on tensors."""

import pytest
import torch
from clouds import paint, shell

import torchsample as ts


def through_a_file(cloud):
    ts.io.write("cloud.ply", cloud)
    return ts.io.read("cloud.ply").color


def through_samples(cloud):
    return ts.pipeline.reconstruct(ts.pipeline.sample(cloud), cloud).color


def through_a_stream(cloud):
    return ts.codec.decode(ts.codec.encode(cloud.pos, cloud.color, step=8), cloud.pos)


def through_a_subset(cloud):
    return ts.pipeline.transfer(ts.pipeline.thin(cloud), cloud, overwrite=True).color


def through_filling(cloud):
    return ts.pipeline.fill(cloud, nodata={"label": 3}).attributes["label"]


JOBS = through_a_file, through_samples, through_a_stream, through_a_subset, through_filling


def make_cloud(dtype):
    pos = shell(6).to(dtype).clone()
    return ts.PointCloud(pos, paint(pos).to(dtype).clone(), {"label": torch.arange(len(pos)) % 5})


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_job_leaves_the_cloud_resizable(job, dtype, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cloud = make_cloud(dtype)
    job(cloud)
    for tensor in (cloud.pos, cloud.color, cloud.attributes["label"]):
        assert tensor.resize_(50_000).shape == (50_000,)


@pytest.mark.parametrize("job", JOBS)
def test_a_job_runs_within_a_compiled_function(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cloud = make_cloud(torch.float32)
    assert torch.equal(torch.compile(job, backend="eager")(cloud), job(cloud))
