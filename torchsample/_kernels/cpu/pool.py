"""A fork-aware thread pool for kernels that release the GIL."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from ..progress import report
from .jit import Array

_MAX_THREADS = 1024  # The executor starts a thread only when none is idle.
_executor = ThreadPoolExecutor(_MAX_THREADS, "torchsample")

Span = tuple[int, int]


def _forget_threads() -> None:
    global _executor
    _executor = ThreadPoolExecutor(_MAX_THREADS, "torchsample")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def spans(count: int, least: int = 8192, most: int = 262144) -> list[Span]:
    """Cut ``range(count)`` into a few pieces per thread, of ``least`` to ``most`` items."""
    size = max(1, min(max(-(-count // (4 * torch.get_num_threads())), least), most))
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def weighted_spans(sizes: Array, least: int = 2048, most: int = 65536) -> list[Span]:
    """Cut a list of tasks into runs whose ``sizes`` add up to about the same."""
    ends = np.cumsum(sizes)
    marks = [stop for _, stop in spans(int(sizes.sum()), least, most)]
    cuts = np.unique([0, *(np.searchsorted(ends, marks) + 1), len(sizes)]).tolist()
    return list(pairwise(cuts))


class Scratch:
    """Working memory that each thread makes once and then reuses."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make
        self._made: dict[int, Any] = {}

    def of(self, worker: int) -> Any:
        if worker not in self._made:
            self._made[worker] = self._make()
        return self._made[worker]


def run(task: Callable[..., Any], pieces: Sequence[Span], *args: Any, stage: str = "") -> None:
    """Call ``task(start, stop, *args)`` for each piece, on torch's number of threads.

    A :class:`Scratch` among ``args`` is replaced by the thread's own. The caller takes
    pieces too, so Ctrl-C and progress reports get their turn between two of them.
    """
    queue = enumerate(pieces)
    lock, stop = threading.Lock(), threading.Event()

    def work(worker: int) -> None:
        own = None
        try:
            while not stop.is_set():
                with lock:
                    number, piece = next(queue, (0, None))
                if piece is None:
                    return
                if own is None:
                    own = [a.of(worker) if isinstance(a, Scratch) else a for a in args]
                if stage and worker == 0:
                    report(stage, number / len(pieces))
                task(*piece, *own)
        finally:
            stop.set()

    threads = min(torch.get_num_threads(), len(pieces))
    helpers = [_executor.submit(work, worker) for worker in range(1, threads)]
    try:
        work(0)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if stage:
        report(stage, 1.0)
