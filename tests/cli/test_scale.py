"""Sequences, tiles and Dask."""

import importlib.util
import os
from pathlib import Path

import numpy as np
import pytest
from clouds import scene, shell
from distributed import LocalCluster, WorkerPlugin

import torchsample as ts
from torchsample._core.notices import prefix_warnings, warn
from torchsample.pipeline.tiles import executors
from torchsample.pipeline.tiles.executors import executor_for
from torchsample.pipeline.tiles.partition import apportion
from torchsample.pipeline.tiles.windows import Tiles


@pytest.fixture
def frames(run):
    Path("frames").mkdir()
    for number, suffix in enumerate((".ply", ".pcd", ".ply", ".las")):
        ts.io.write(f"frames/{number}{suffix}", scene(2000, number))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


def test_a_bad_frame_spares_the_others_and_a_rerun_skips_them(run, frames):
    Path("frames/1b.ply").write_text("ply\nbroken")
    status, out, err = run("sample", "frames", "samples")
    assert status == 1 and len(err) == 1 and "1b.ply" in err[0] and "4 written, 0 skipped" in out
    ts.io.write("frames/1b.ply", scene(500))
    assert run("sample", "frames", "samples")[1].endswith(
        "1 written, 4 skipped as finished, 0 failed\n"
    )
    assert "5 written" in run("sample", "frames", "samples", "--ratio", 0.5, "--force")[1]
    assert "2 written" in run("reconstruct", "samples/0.ply", "samples/3.ply", "frames", "out")[1]
    assert "3 written, 2 skipped" in run("reconstruct", "samples", "frames", "out")[1]
    assert "5 written" in run("reconstruct", "samples", "frames", "out", "--force")[1]
    assert contents("out").keys() == contents("frames").keys()
    assert ts.psnr(ts.io.read("out/2.ply").color, scene(2000, 2).color) > 30


def test_thin_takes_a_folder(run, frames):
    for count in (100, 50):
        status, out, _ = run("thin", "frames", "few", "--count", count, "--force")
        assert status == 0 and "4 written" in out and len(ts.io.read("few/3.las")) == count
    assert contents("few").keys() == contents("frames").keys()
    assert run("thin", "frames/1.pcd", "one.pcd", "--count", 50)[0] == 0
    assert Path("one.pcd").read_bytes() == contents("few")["1.pcd"]
    Path("frames/bad.ply").write_text("broken")
    Path("frames/3.las").rename("frames/3.copc.las")
    status, _, err = run("thin", "frames", "z", "--format", "laz")
    (error,) = (line for line in err if "error:" in line)
    assert status == 1 and "bad.ply" in error
    assert sorted(contents("z")) == ["0.laz", "1.laz", "2.laz", "3.laz"]
    assert "never overwritten" in run("thin", "frames", "frames")[2][0]
    assert "must be a folder" in run("thin", "frames", "one.ply")[2][0]


def test_frames_of_one_name_are_refused(run, frames):
    ts.io.write("frames/0.csv", scene(50))
    assert "written twice" in run("sample", "frames", "samples")[2][0]


def test_tiles_part_the_cloud_and_overlap_with_the_nearest_points():
    pos = scene(5000).pos.double().numpy()
    tiles = Tiles(pos, 700)
    assert (
        sorted(np.concatenate(tiles.cores)) == list(range(5000))
        and sum(apportion(333, list(map(len, tiles.cores)))) == 333
    )
    for number, core in enumerate(tiles.cores):
        outside = np.setdiff1d(np.arange(5000), core)
        gaps = np.linalg.norm(
            pos[outside] - pos[outside].clip(pos[core].min(0), pos[core].max(0)), axis=1
        )
        overlap = tiles.window(number, np.ones(5000, bool))[len(core) :]
        assert len(core) <= 700 and set(overlap) == set(outside[gaps.argsort()[: len(overlap)]])


@pytest.mark.parametrize("options", [(), ("--fit",), ("--method", "adaptive", "--ratio", 0.05)])
@pytest.mark.slow
def test_tiles_lose_under_a_tenth_of_a_decibel(run, options):
    pos = shell(70)
    cloud, results = ts.PointCloud(pos, 128 + 100 * (pos / 3 + pos.roll(1, 1) / 7).sin()), []
    ts.io.write("in.ply", cloud)
    for budget in ((), ("--memory", "16M", "--force")):
        assert run("sample", "in.ply", "s.ply", *options, *budget)[0] == 0
        assert run("reconstruct", "s.ply", "in.ply", "out.ply", *budget)[0] == 0
        results.append(
            (len(ts.io.read("s.ply")), ts.psnr(ts.io.read("out.ply").color, cloud.color))
        )
    assert results[0][0] == results[1][0] and results[0][1] != results[1][1] > results[0][1] - 0.1


def test_fewer_samples_than_tiles(run):
    ts.io.write("in.ply", scene(20_000))
    assert run("sample", "in.ply", "s.ply", "--count", 2, "--memory", "4M", "--order", 1)[0] == 0
    assert run("reconstruct", "s.ply", "in.ply", "out.ply", "--memory", "4M")[0] == 0
    labels = [ts.io.read(name).attributes["label"] for name in ("s.ply", "out.ply")]
    assert len(labels[0]) == 2 and set(labels[1].tolist()) == set(labels[0].tolist())


def local_cluster(workers):
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, scheduler_kwargs=scheduler, **options
    )


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as made:
        yield made


def kill_one_worker_during_a_job(cluster, mark):
    class Saboteur(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing":
                try:
                    os.close(os.open(mark, os.O_CREAT | os.O_EXCL))
                except FileExistsError:
                    return
                os._exit(1)

    with cluster.get_client() as client:
        client.register_plugin(Saboteur(), name="saboteur")


@pytest.mark.slow
def test_frames_on_dask_equal_local_ones_though_a_worker_dies(run, frames, cluster, tmp_path):
    Path("frames/bad.ply").write_text("broken")
    kill_one_worker_during_a_job(cluster, str(tmp_path / "died"))
    for name, where in (("local", ()), ("dask", ("--scheduler", cluster.scheduler_address))):
        status, out, err = run("sample", "frames", f"{name}-s", "--fit", *where)
        assert (
            status == 1
            and "4 written" in out
            and any("bad.ply: is not a PLY" in line for line in err)
        )
        assert run("reconstruct", f"{name}-s", "frames", f"{name}-r", *where)[0] == 0
    assert (tmp_path / "died").exists()
    assert contents("dask-s") == contents("local-s") and contents("dask-r") == contents("local-r")


@pytest.mark.slow
def test_tiles_on_dask_equal_local_ones_though_a_worker_dies(run, cluster, tmp_path):
    ts.io.write("in.ply", scene(20_000))
    kill_one_worker_during_a_job(cluster, str(tmp_path / "died"))
    for name, where in (("local", ()), ("dask", ("--scheduler", cluster.scheduler_address))):
        Path(name).mkdir()
        assert run("sample", "in.ply", f"{name}/s.ply", "--fit", "--memory", "6M", *where)[0] == 0
        assert (
            run(
                "reconstruct", f"{name}/s.ply", "in.ply", f"{name}/r.ply", "--memory", "6M", *where
            )[0]
            == 0
        )
    assert (tmp_path / "died").exists() and contents("dask") == contents("local")


@pytest.mark.parametrize(
    "words",
    ["thin a.laz {} --spacing 0.02", "thin a.laz {}", "transfer b.ply a.laz {} --overwrite"],
)
def test_jobs_on_dask_equal_local_ones(run, cluster, words):
    ts.io.write("a.laz", scene(20_000))
    ts.io.write("b.ply", scene(9000, 1))
    for name, where in (
        ("local.las", ()),
        ("dask.las", ("--scheduler", cluster.scheduler_address)),
    ):
        assert run(*words.format(name).split(), "--memory", "4M", *where)[0] == 0
    assert Path("local.las").read_bytes() == Path("dask.las").read_bytes()


def test_the_warning_of_a_frame_on_dask_names_its_file(run, cluster):
    cloud = scene(500)
    cloud.pos[7] = np.nan
    ts.io.write("a.ply", cloud)
    status, _, err = run("sample", "a.ply", "s.ply", "--scheduler", cluster.scheduler_address)
    assert status == 0 and len(err) == 1 and "a.ply: dropped 1 points" in err[0]


def test_the_warning_of_several_tiles_on_dask_arrives_once(cluster):
    jobs = [("not converged", ts.ConvergenceWarning)] * 3
    with (
        executor_for(cluster.scheduler_address) as executor,
        prefix_warnings("a.ply"),
        pytest.warns(ts.ConvergenceWarning) as caught,
    ):
        list(executor.map(warn, jobs, len(jobs)))
    assert [str(warning.message) for warning in caught] == ["a.ply: not converged"]


def test_a_scheduler_without_the_package_gets_one_line(run, cluster, monkeypatch):
    ts.io.write("a.ply", scene())
    find = importlib.util.find_spec  # The scheduler runs in this process.
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda name, *more: None if name == "torchsample" else find(name, *more),
    )
    status, _, err = run("thin", "a.ply", "b.ply", "--scheduler", cluster.scheduler_address)
    assert status == 1 and err == [
        "torchsample: error: the Dask scheduler lacks torchsample; install it there too"
    ]


def test_a_worker_of_another_release_is_named(run, cluster, monkeypatch):
    ts.io.write("a.ply", scene())
    for module in (ts, executors):  # The scheduler runs in this process, and the workers do not.
        monkeypatch.setattr(module, "__version__", "0.0.1")
    status, _, (error,) = run("thin", "a.ply", "b.ply", "--scheduler", cluster.scheduler_address)
    assert status == 1 and "worker" in error and "install 0.0.1 there" in error


def test_a_scheduler_without_workers_says_so(run, monkeypatch):
    ts.io.write("a.ply", scene())
    monkeypatch.setattr(executors, "_PATIENCE", 0.2)
    with local_cluster(0) as empty:
        status, _, (error,) = run("thin", "a.ply", "b.ply", "--scheduler", empty.scheduler_address)
    assert status == 1 and "has no workers" in error
