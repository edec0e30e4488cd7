import ast
import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
import torch
from clouds import ROOT
from public_calls import is_wrapper

import torchsample as ts

LAYERS = [
    {"__main__"}, {"cli"}, {"_warmup"}, {"_warmup_jobs"}, {"compat"},
    {"pipeline"}, {"nn", "transforms", "dense"},
    {"codec", "baselines"}, {"sampling"}, {"reconstruction"}, {"graph"},
    {"io", "metrics", "reference"}, {"_kernels"}, {"_jit"}, {"_core"}, {"__version__"},
]  # fmt: skip
MODULES = [module.name for module in pkgutil.walk_packages(ts.__path__, "torchsample.")]


def python(*words, **options):
    done = subprocess.run(
        [sys.executable, *map(str, words)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done


def test_imports_point_down():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path in set((ROOT / "torchsample").rglob("*.py")) - {ROOT / "torchsample" / "__init__.py"}:
        parts = path.relative_to(ROOT / "torchsample").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in (
                    [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                ):
                    assert name == parts[0] or depth[name] > depth[parts[0]], (
                        f"{path} imports {name}"
                    )


def test_only_the_dispatcher_names_a_back_end():
    pattern = r"_kernels(\.| import .*\b)(aten|cpu|triton|back_end)\b"
    sources = set((ROOT / "torchsample").rglob("*.py")) - set(ROOT.glob("*/_kernels/**/*.py"))
    naming = {path.name for path in sources if re.search(pattern, path.read_text())}
    # For backend=, for a frozen format, and for the formula that autograd traces.
    assert naming == {"backends.py", "lattice_graph.py", "derivatives.py"}


def public(module=ts):
    for value in (getattr(module, name) for name in module.__all__):
        yield from public(value) if inspect.ismodule(value) else [value]


FULL = [value for value in public() if not is_wrapper(value.__doc__)]


@pytest.mark.parametrize("value", FULL, ids=lambda value: value.__qualname__)
def test_a_public_docstring_has_its_sections(value):
    sections = {"Example"}
    if not inspect.isclass(value):
        signature = inspect.signature(value)
        sections |= set() if signature.return_annotation is None else {"Returns"}
    assert sections <= set(re.findall(r"(\w+):\n", value.__doc__))


def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, **{name: getattr(ts, name) for name in ts.__all__}}
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    for module in map(importlib.import_module, MODULES):
        for test in finder.find(module, globs={**names, **vars(module), "nn": ts.nn}):
            runner.run(test)
    for moved in (ts.Graph, ts.PointCloud, ts.ConvergenceWarning):
        runner.run(finder.find(moved, globs=names)[0])
    assert runner.tries > 10 and runner.failures == 0


@pytest.mark.parametrize(
    "code", ["import torchsample", "import torchsample.cli as c; c.parse(['demo'])"]
)
def test_start_up_imports_little(code):
    absent = "numba scipy torch_geometric torch._dynamo matplotlib laspy pyproj charset_normalizer"
    loaded = python("-c", f"{code}; import sys; print(*sys.modules)").stdout.split()
    assert not set(absent.split()) & set(loaded)


def test_importing_leaves_the_import_system_alone():
    code = "import sys, torchsample; print(*(type(f).__module__ for f in sys.meta_path))"
    assert "torchsample" not in python("-c", code).stdout


@pytest.mark.slow
def test_a_layer_needs_only_torch_numpy_numba_and_scipy():
    absent = "torch_geometric matplotlib laspy lazrs lzf tqdm fpsample distributed pyproj"
    code = f"""
import sys
sys.modules.update(dict.fromkeys({absent.split()}))
import torch, torchsample as ts
pos = torch.rand(500, 3, requires_grad=True)
pooled = ts.nn.SamplePool(ts.nn.CoverageSample(), "max")(pos, pos)
(ts.nn.GLRUnpool()(pooled.x, pooled) + ts.nn.KNNUnpool()(pooled.x, pooled)).sum().backward()
print(len(ts.pipeline.sample(ts.PointCloud(pos, pos))))"""
    assert python("-c", code).stdout == "125\n"


@pytest.mark.slow
@pytest.mark.parametrize("first", ["torchsample, torch", "torchsample.io", "torchsample.codec"])
def test_the_operations_are_registered_once_torch_is_imported(first):
    code = f"import {first}, torch; print(torch.ops.torchsample.rags.default)"
    assert python("-c", code).stdout == "torchsample.rags.default\n"


@pytest.mark.slow
def test_compiles_when_torchsample_is_imported_before_torch():
    code = (
        "import torchsample as ts, torch\n"
        "f = torch.compile(lambda p: p[ts.coverage_sample(p)], fullgraph=True, backend='eager')\n"
        "print(len(f(torch.rand(40, 3))))"
    )
    assert python("-c", code).stdout == "10\n"


def list_kernels(folder):
    names = {
        f"{path.stem}.{name}"
        for path in folder.rglob("*.py")
        for name in re.findall(r"^@kernel.*\ndef (\w+)", path.read_text(), re.MULTILINE)
    }
    assert names
    return names


@pytest.mark.slow
def test_after_warmup_a_wheel_in_a_folder_that_takes_no_cache_compiles_nothing(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "torchsample", source / "torchsample", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--wheel", "--no-isolation", source)
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(site)
    assert (site / "torchsample" / "py.typed").exists()
    for package in site.rglob("__init__.py"):
        package.with_name("__pycache__").touch()  # Permissions would not stop root.
    environment = {**os.environ, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)

    def run(*words):
        return python(*words, cwd=tmp_path, env=environment)

    names = "'pointnet2_ops', 'chamfer_3D', 'pytorch3d'"
    imports = (
        "import pointnet2_ops.pointnet2_utils, chamfer3D, pytorch3d.ops as o; print(o.__file__)"
    )
    enabled = run("-c", f"import torchsample as ts; ts.compat.enable({names}); {imports}")
    assert enabled.stdout.startswith(str(site))
    shipped, written = (root.glob("torchsample/compat/paths/*/*.py") for root in (site, ROOT))
    assert sorted(path.name for path in shipped) == sorted(path.name for path in written)

    first = run("-c", "import torch, torchsample as ts; ts.fps(torch.rand(99, 3))")
    assert first.stderr.count("compiling") == 1
    run("-m", "torchsample", "warmup")
    cached = {".".join(path.name.split(".")[:2]) for path in (tmp_path / "cache").rglob("*.nbc")}
    assert list_kernels(site) - cached == set()
    assert "compiling" not in run("-m", "torchsample", "demo", "--points", 4000).stderr
    assert run(ROOT / "tests" / "common_calls.py").stdout == ""
    assert (tmp_path / "demo.png").exists()
