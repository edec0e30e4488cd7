"""The sanitizer finds a planted fault of each kind, and none in the mended kernel."""

from contextlib import suppress

import pytest
import torch
import triton
import triton.language as tl
from triton.runtime.errors import InterpreterError

from .sanitizer import sanitized


@triton.jit
def reverse(values, scratch, fault: tl.constexpr):
    lane = tl.arange(0, 8)
    start = tl.program_id(0) * 8
    own = scratch if fault == "race" else scratch + start
    tl.store(own + lane, tl.load(values + start + lane + (1 if fault == "bounds" else 0)))
    if fault != "barrier":
        tl.debug_barrier()
    tl.store(values + start + lane, tl.load(own + 7 - lane))


@pytest.mark.parametrize("fault", [None, "race", "barrier", "bounds"])
def test_a_planted_fault_is_found(fault):
    with sanitized() as faults, suppress(InterpreterError):
        reverse[(2,)](torch.arange(17.0)[:16], torch.zeros(16), fault)
    assert ("reverse", fault) in faults if fault else not faults
