"""Which modules ``compat.enable`` makes importable, and which it leaves alone."""

import os
import subprocess
import sys
from importlib import import_module
from importlib.util import spec_from_file_location
from pathlib import Path
from types import SimpleNamespace

import pytest

import torchsample as ts
from torchsample.compat import _extensions

PATHS = Path(ts.compat.__file__).with_name("paths")


@pytest.fixture
def imports(monkeypatch):
    """Undoes a test's changes to the import system, and to the samplers."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    monkeypatch.setattr(_extensions, "repeat_in_children", lambda *_: None)
    yield
    for name in [name for name in sys.modules if name.startswith("pointnet2")]:
        del sys.modules[name]
    ts.compat.enable(sampler="fps")


@pytest.mark.slow
def test_models_import_them_in_every_way_and_so_do_workers():
    script = Path(__file__).with_name("extension_imports.py")
    assert subprocess.check_output([sys.executable, script], text=True) == "imported\n"


@pytest.mark.slow
def test_pythonpath_serves_code_that_never_imports_torchsample():
    folders = [str(PATHS / "simple_knn"), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(folders)}
    code = "from simple_knn._C import distCUDA2; import torch; print(distCUDA2(torch.eye(4, 3))[3])"
    output = subprocess.check_output([sys.executable, "-c", code], text=True, env=environment)
    assert output == "tensor(1.)\n"


@pytest.mark.slow
def test_each_rank_of_torchrun_gets_the_stand_in_and_its_sampler(tmp_path):
    script = tmp_path / "train.py"
    script.write_text(
        "import torch, torchsample as ts\n"
        "ts.compat.enable('pointnet2_ops', sampler='coverage')\n"
        "from pointnet2_ops.pointnet2_utils import furthest_point_sample\n"
        "xyz = torch.rand(1, 50, 3)\n"
        "expected = ts.dense.coverage_sample(xyz, num_samples=10).int()\n"
        "print(torch.equal(furthest_point_sample(xyz, 10), expected))\n"
    )
    # They meet through a file, because torch's own store would listen on every interface.
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    command += ["--local-addr", "127.0.0.1", "--rdzv-backend", "c10d"]
    command += ["--rdzv-conf", "store_type=file", "--rdzv-endpoint", tmp_path / "agents", script]
    environment = {**os.environ, "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1"}
    assert subprocess.check_output(command, text=True, env=environment).count("True") == 2


@pytest.mark.parametrize("how", ["on the path", "behind ours", "editable"])
def test_a_real_installation_wins(imports, tmp_path, how):
    name = "pointnet2_batch_cuda"
    (tmp_path / f"{name}.py").write_text("real = True")
    if how == "behind ours":
        ts.compat.enable(name)
    if how == "editable":
        specs = {name: spec_from_file_location(name, tmp_path / f"{name}.py")}
        sys.meta_path.append(SimpleNamespace(find_spec=lambda name, *_: specs.get(name)))
    else:
        sys.path.append(str(tmp_path))
    with pytest.raises(ValueError, match="cannot replace the FPS of the installed"):
        ts.compat.enable(name, sampler="coverage")
    ts.compat.enable(name)
    assert import_module(name).real


def test_a_folder_of_unbuilt_sources_is_no_installation(imports, tmp_path):
    (tmp_path / "pointnet2_batch_cuda").mkdir()
    sys.path.insert(0, str(tmp_path))
    ts.compat.enable("pointnet2_batch_cuda")
    assert import_module("pointnet2_batch_cuda") is ts.compat.pointnet2_batch_cuda


@pytest.mark.parametrize(
    "how", ["bare", "added later", "package", "built", "built and added later"]
)
def test_a_models_own_folder_pointnet2_stays_importable(imports, tmp_path, how):
    folder = tmp_path / "pointnet2"
    (folder / "_ext_src").mkdir(parents=True)
    (folder / "pointnet2_utils.py").write_text("import pointnet2._ext as _ext")
    if how == "package":
        (folder / "__init__.py").write_text("from . import pointnet2_utils")
    if "built" in how:
        (folder / "_ext.py").write_text("")
    if "later" in how:
        ts.compat.enable("pointnet2")
    sys.path.append(str(tmp_path))
    if "later" not in how:
        ts.compat.enable("pointnet2")
    found = import_module("pointnet2.pointnet2_utils")._ext
    assert (found is ts.compat.pointnet2._ext) == ("built" not in how)


def test_a_finder_of_the_old_protocol_is_passed_over(imports):
    sys.meta_path.append(SimpleNamespace(find_module=lambda *_: None))
    ts.compat.enable("pointnet2_batch_cuda")
    assert str(PATHS / "pointnet2_batch_cuda") in sys.path


def test_an_unknown_name_lists_the_known_ones_and_enables_nothing(imports):
    path = list(sys.path)
    with pytest.raises(ValueError, match="got 'spconv'") as error:
        ts.compat.enable("knn_cuda", "spconv")
    assert all(repr(folder.name) in str(error.value) for folder in PATHS.iterdir())
    with pytest.raises(ValueError, match="sampler must be one of"):
        ts.compat.enable("knn_cuda", sampler="random")
    assert sys.path == path
