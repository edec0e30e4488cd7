"""Each variant that is launched compiles for real GPUs, and the usual ones fit their registers."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from torchsample._kernels import triton as kernels

from .variants import TARGETS, record


@pytest.fixture(scope="module")
def variants():
    return record()


def test_every_kernel_is_among_them(variants):
    launched = {
        (f"{kernels.__name__}.{path.stem}", name)
        for path in Path(kernels.__file__).parent.glob("*.py")
        for name in re.findall(r"\blaunch\(\s*(_\w+)", path.read_text())
    }
    assert launched == {(variant[0], variant[1]) for variant, _ in variants}


@pytest.mark.parametrize("target", TARGETS)
def test_they_compile_without_spills(variants, target):
    compiler = subprocess.run(
        [sys.executable, "-m", "triton_checks.variants", target],
        input=json.dumps(variants),
        cwd=Path(__file__).parents[1],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        capture_output=True,
        text=True,
    )
    assert compiler.returncode == 0, compiler.stderr[-3000:]
    assert json.loads(compiler.stdout) == []
