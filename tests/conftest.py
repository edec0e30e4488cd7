import os
import re
from pathlib import Path

import pytest
import torch

import torchsample as ts

CUDA = pytest.param(
    "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
)


GPU_TESTS = Path(__file__).with_name("gpu")
PRETEND_GPU = pytest.StashKey()
# The cases of the common tests that lie beyond the documented limits of the Triton kernels.
BEYOND_TRITON = re.compile(r"forty dimensions|\[rags-|test_knn_within_a_limit.*-9-")
# The readers of some formats need these, and a machine that only tries the GPU path may lack them.
NO_READER = re.compile(r"ModuleNotFoundError: .*?\b(laspy|pyproj|lzf)\b")


def pytest_addoption(parser):
    about = "run the fixtures `device` and `gpu` on compiled Triton kernels, without a GPU"
    parser.addoption("--pretend-gpu", action="store_true", help=about)


def pytest_configure(config):
    if config.getoption("--pretend-gpu"):
        if os.environ.get("TRITON_INTERPRET") == "1":
            raise pytest.UsageError("--pretend-gpu compiles the kernels; unset TRITON_INTERPRET")
        from gpu_tools.fixtures import PretendGpu

        config.stash[PRETEND_GPU] = PretendGpu()
        config.addinivalue_line("filterwarnings", "error:(?s).*plain torch:RuntimeWarning")


@pytest.hookimpl(optionalhook=True, tryfirst=True)
def pytest_xdist_auto_num_workers(config):
    """The last tests of the GPU path look at the kernels that all others have compiled."""
    return 0 if config.getoption("--pretend-gpu") else None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.failed and (missing := NO_READER.search(str(report.longrepr))):
        report.outcome = "skipped"
        report.longrepr = str(collector.path), 1, f"needs {missing[1]}"
    return report


def pytest_ignore_collect(collection_path, config):
    has_gpu = PRETEND_GPU in config.stash or torch.cuda.is_available()
    return True if collection_path == GPU_TESTS and not has_gpu else None


def pytest_collection_modifyitems(config, items):
    if PRETEND_GPU not in config.stash:
        return
    items.sort(key=lambda item: item.path == GPU_TESTS / "test_compile.py")
    for item in items:
        if GPU_TESTS not in item.path.parents and BEYOND_TRITON.search(item.name):
            item.add_marker(pytest.mark.filterwarnings("ignore:plain torch stands in"))


def pytest_generate_tests(metafunc):
    if "kernel_path" not in metafunc.fixturenames:
        return
    if PRETEND_GPU in metafunc.config.stash:
        paths = ["triton-forward", "triton-reversed"]
    elif GPU_TESTS in metafunc.definition.path.parents:
        paths = [CUDA]
    else:
        paths = ["numba", "torch", CUDA]
    metafunc.parametrize("kernel_path", paths)


@pytest.fixture
def gpu(request):
    """Gives the pretend device with its logs, or else CUDA. See ``gpu_tools``."""
    found = request.config.stash.get(PRETEND_GPU, None)
    if found is None and not torch.cuda.is_available():
        pytest.skip("needs --pretend-gpu or a GPU")
    from gpu_tools.fixtures import RealGpu, forget_fallbacks

    if found is not None:
        found.reset()
    forget_fallbacks()
    yield found or RealGpu()
    forget_fallbacks()


@pytest.fixture
def device(request, kernel_path):
    """Runs a test on each kernel path, and gives the device for its tensors."""
    if kernel_path.startswith("triton-"):
        gpu = request.getfixturevalue("gpu")
        gpu.order = kernel_path.removeprefix("triton-")
        yield str(gpu.device)
    else:
        with ts.use_kernels("torch" if kernel_path == "torch" else "numba"):
            yield "cuda" if kernel_path == "cuda" else "cpu"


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
