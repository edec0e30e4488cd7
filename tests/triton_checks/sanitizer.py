"""Find, in Triton's interpreter, the faults that only a GPU would otherwise show.

The interpreter runs one program after another, and a program's lanes in step. Here each element
remembers who touched it, so that a result which rests on either order is reported.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import torch
from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

READ, WRITE, ATOMIC = range(3)
CONFLICTS = {READ: [WRITE, ATOMIC], WRITE: [READ, WRITE, ATOMIC], ATOMIC: [READ, WRITE]}
ACCESSES = {  # The builder's method, and where its pointers and its mask stand.
    READ: ("create_masked_load", 0, 1),
    WRITE: ("create_masked_store", 0, 2),
    ATOMIC: ("create_atomic_rmw", 1, 3),
}
SEVERAL = -1


class History:
    """Of each element of a tensor and each kind of access: the program, and the last phase."""

    def __init__(self, tensor):
        self.start, self.step = tensor.data_ptr(), tensor.element_size()
        self.stop = self.start + tensor.numel() * self.step
        self.program, self.phase = np.zeros((2, 3, tensor.numel()), np.int32)
        self.reader = np.zeros(tensor.numel(), np.int32)


class Watcher:
    def __init__(self):
        self.faults, self.program, self.phase = set(), 0, 0

    def begin_launch(self, executor, *args, **options):
        tensors = (t for t in (*args, *options.values()) if torch.is_tensor(t) and t.numel())
        self.kernel, self.histories = executor.fn.__name__, [History(t) for t in tensors]

    def begin_program(self, *_):
        self.program, self.phase = self.program + 1, self.phase + 1

    def barrier(self, *_):
        self.phase += 1

    def access(self, kind, pointers, mask):
        lanes = np.flatnonzero(np.broadcast_to(mask, pointers.shape))
        if not len(lanes):
            return
        addresses = pointers.ravel()[lanes].astype(np.int64)
        low, high = addresses.min(), addresses.max()
        past = next((h for h in self.histories if h.start <= low and high < h.stop), None)
        if past is None:
            self.faults.add((self.kernel, "bounds"))
            raise IndexError(f"{self.kernel} leaves its tensors")
        at = (addresses - past.start) // past.step
        for other in CONFLICTS[kind]:
            program, recent = past.program[other, at], past.phase[other, at] == self.phase
            if ((program != 0) & (program != self.program)).any():
                self.faults.add((self.kernel, "race"))
            if (kind, other) == (WRITE, READ):  # A lane may replace what it alone has read.
                recent &= past.reader[at] != lanes
            if recent.any():
                self.faults.add((self.kernel, "barrier"))
        if kind == READ:
            shared = (past.phase[READ, at] == self.phase) & (past.reader[at] != lanes)
            past.reader[at] = np.where(shared, SEVERAL, lanes)
        alone = (past.program[kind, at] == 0) | (past.program[kind, at] == self.program)
        past.program[kind, at] = np.where(alone, self.program, SEVERAL)
        past.phase[kind, at] = self.phase


def preceded(owner, name, hook):
    original = getattr(owner, name)

    def method(*args, **options):
        hook(*args, **options)
        return original(*args, **options)

    return mock.patch.object(owner, name, method)


@contextmanager
def sanitized():
    """Gives the set of (kernel, fault) that is filled inside the block."""
    watcher = Watcher()
    with ExitStack() as stack:
        stack.enter_context(preceded(GridExecutor, "__call__", watcher.begin_launch))
        stack.enter_context(preceded(InterpreterBuilder, "set_grid_idx", watcher.begin_program))
        stack.enter_context(preceded(InterpreterBuilder, "create_barrier", watcher.barrier))
        for kind, (name, pointers, mask) in ACCESSES.items():

            def note(_, *args, kind=kind, pointers=pointers, mask=mask, **__):
                watcher.access(kind, args[pointers].data, args[mask].data)

            stack.enter_context(preceded(InterpreterBuilder, name, note))
        yield watcher.faults
