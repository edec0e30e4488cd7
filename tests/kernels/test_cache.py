"""The disk cache of compiled kernels, on a small package of its own."""

import importlib
import sys
import tempfile
from pathlib import Path

import pytest

from torchsample._jit import cache


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Imports a kernel as a new process would, and gives its result and whether it was cached."""
    (tmp_path / "toy").mkdir()
    for name, source in {
        "__init__": "",
        "constant": "VALUE = 1",
        "between": "from .constant import VALUE",
        "main": "from torchsample._jit.compile import kernel\nfrom .between import VALUE\n"
        "@kernel\ndef add(x):\n    return x + VALUE",
    }.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def fresh():
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
        cache._read.cache_clear()
        cache.source_digest.cache_clear()
        add = importlib.import_module("toy.main").add
        return add(1), bool(add.stats.cache_hits)

    return fresh


def test_a_change_in_an_imported_file_compiles_again(call, tmp_path):
    assert [call(), call()] == [(2, False), (2, True)]
    (tmp_path / "toy" / "constant.py").write_text("VALUE = 5")
    assert [call(), call()] == [(6, False), (6, True)]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.parametrize("damage", [lambda b: b[:10], lambda b: b[:900] + b"?" * 9 + b[909:]])
def test_a_damaged_file_is_rebuilt(call, tmp_path, damage):
    call()
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [call(), call()] == [(2, False), (2, True)]


def test_a_full_disk_only_costs_the_cache(call, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert [call(), call()] == [(2, False), (2, False)]


@pytest.mark.parametrize("home_is_writable", [True, False])
@pytest.mark.parametrize("folder", ["", "kernels"])
def test_a_read_only_cache_is_read(call, tmp_path, monkeypatch, folder, home_is_writable):
    """Root fills the cache of an image, and another user runs it."""
    monkeypatch.setattr("numba.config.CACHE_DIR", folder and str(tmp_path / folder))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert call() == (2, False)
    open_probe = tempfile.TemporaryFile

    def probe(dir):  # numba opens such a file to see whether it may write.
        if home_is_writable and Path(dir).is_relative_to(tmp_path / "home"):
            return open_probe(dir=dir)
        raise PermissionError(dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", probe)
    assert call() == (2, True)
