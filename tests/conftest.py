import os
from functools import partial

import pytest
import torch

import torchsample as ts

CUDA = pytest.param(
    "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
)


INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"


@pytest.fixture(params=["triton"] if INTERPRETED else ["numba", "torch", CUDA])
def device(request):
    """Runs a test on each kernel path, and gives the device for its tensors."""
    if INTERPRETED:
        from triton_checks.interpreted import interpreted as kernels
    else:
        kernels = partial(ts.use_kernels, "torch" if request.param == "torch" else "numba")
    with kernels():
        yield "cuda" if request.param == "cuda" else "cpu"


@pytest.fixture
def threads():
    """Sets torch's thread count until the test ends."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and gives its status, output and error lines."""
    from torchsample.cli import main

    monkeypatch.chdir(tmp_path)

    def command(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, out, [line for line in err.splitlines() if "compiling kernels" not in line]

    return command


def pytest_runtest_setup(item):
    if item.get_closest_marker("cluster"):
        pytest.importorskip("torch_cluster", reason="`make test-all` builds torch-cluster")
