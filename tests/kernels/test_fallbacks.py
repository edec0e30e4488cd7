"""Plain torch says once that it stands in on a GPU, and why."""

import sys
import warnings
from types import SimpleNamespace

import pytest
import torch

import torchsample as ts
from torchsample import _kernels
from torchsample._kernels import fallbacks

ON_GPU = SimpleNamespace(is_cpu=False, is_cuda=True, device=torch.device("cuda"))


@pytest.fixture
def caught(monkeypatch):
    """Gives the warnings of a process that has not yet looked for Triton or fallen back."""
    monkeypatch.setattr(fallbacks, "_reported", set())
    _kernels._find_triton_fault.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
    _kernels._find_triton_fault.cache_clear()


@pytest.mark.parametrize(
    ("triton", "reason"),
    [(None, "cannot be imported"), (SimpleNamespace(__version__="3.4.0"), "3.4.0 is too old")],
)
def test_a_gpu_without_a_usable_triton_warns_once(monkeypatch, caught, triton, reason):
    monkeypatch.setitem(sys.modules, "triton", triton)
    with fallbacks.record_fallbacks() as record:
        for _ in range(2):
            assert _kernels.kernels_for(ON_GPU) is _kernels.back_end("torch")
    (warning,) = caught
    assert warning.category is RuntimeWarning
    assert "plain torch" in str(warning.message) and reason in str(warning.message)
    assert record == [str(warning.message)] * 2


def test_plain_torch_by_choice_is_no_fallback(monkeypatch, caught):
    monkeypatch.setitem(sys.modules, "triton", None)
    with ts.use_kernels("torch"), fallbacks.record_fallbacks() as record:
        assert _kernels.kernels_for(ON_GPU) is _kernels.back_end("torch")
    assert not caught and not record


def test_a_kernel_that_declines_gives_its_reason_once(caught):
    launch = pytest.importorskip("torchsample._kernels.triton.launch", exc_type=ImportError)

    @launch.falls_back_on(lambda k: "plain")
    def search(k):
        if k > 64:
            raise launch.Unsupported("k is above 64")
        return "fast"

    with fallbacks.record_fallbacks() as record:
        assert [search(k) for k in (65, 8, 70)] == ["plain", "fast", "plain"]
    assert [str(warning.message) for warning in caught] * 2 == record
    assert record[0] == "plain torch stands in for the faster kernel search: k is above 64"
