"""What surrounds a test that runs the Triton kernels on CPU tensors."""

import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
from triton.runtime import interpreter
from triton.runtime.interpreter import GridExecutor

import torchsample as ts
from torchsample._kernels.triton import launch

from .sanitizer import preceded, sanitized


@contextmanager
def patching_once():
    """The interpreter patches the language anew at each inner call, which is most of its time."""
    modules, patch = set(), interpreter._patch_lang

    def once(function):
        if function.__module__ not in modules:
            modules.add(function.__module__)
            return patch(function)

    with (
        mock.patch.object(interpreter, "_patch_lang", once),
        preceded(GridExecutor, "__call__", lambda *_, **__: modules.clear()),
    ):
        yield


@contextmanager
def interpreted():
    """Fail on a fault that the sanitizer finds, and on a kernel that falls back."""
    launch._failed.clear()
    with (
        ts.use_kernels("triton"),
        patching_once(),
        sanitized() as faults,
        np.errstate(all="ignore"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("error", "the Triton kernel")
        yield
    assert not faults and not launch._failed
