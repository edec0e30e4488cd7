import ast
import doctest
import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
import zipfile

import pytest
import torch
from clouds import ROOT

import torchsample as ts

LAYERS = [
    {"__main__"}, {"cli"}, {"nn", "transforms", "dense"}, {"codec", "baselines"}, {"sampling"},
    {"reconstruction"}, {"graph"}, {"io", "metrics"}, {"_kernels", "__version__"},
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


def test_the_examples_in_docstrings():
    names = {"torch": torch, **{name: getattr(ts, name) for name in ts.__all__}}
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    for module in map(importlib.import_module, MODULES):
        for test in finder.find(module, globs={**names, **vars(module)}):
            runner.run(test)
    runner.run(finder.find(ts.Graph, globs=names)[0])
    assert runner.tries > 10 and runner.failures == 0


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import torch, torchsample", "numba scipy torch_geometric torch._dynamo matplotlib laspy"),
        ("import torchsample.cli as c; c.parse(['demo'])", "torch numpy"),
    ],
)
def test_start_up_imports_little(code, absent):
    loaded = python("-c", f"{code}; import sys; print(*sys.modules)").stdout.split()
    assert not set(absent.split()) & set(loaded)


def test_compiles_when_torchsample_is_imported_before_torch():
    code = (
        "import torchsample as ts, torch\n"
        "f = torch.compile(lambda p: p[ts.coverage_sample(p)], fullgraph=True, backend='eager')\n"
        "print(len(f(torch.rand(40, 3))))"
    )
    assert python("-c", code).stdout == "10\n"


def test_the_demo_runs_from_a_wheel_in_a_folder_that_takes_no_cache(tmp_path):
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
    first, second = (
        python("-m", "torchsample", "demo", "--points", 4000, cwd=tmp_path, env=environment)
        for _ in range(2)
    )
    assert "compiling" in first.stderr and "compiling" not in second.stderr
    assert (tmp_path / "demo.png").exists()
