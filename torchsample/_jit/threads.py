"""A fork-aware thread pool for kernels that release the GIL."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from itertools import pairwise
from queue import SimpleQueue
from typing import Any
from weakref import ref

import numpy as np
import torch

from .._core.progress import report
from .compile import Array

Span = tuple[int, int]
_Task = Callable[[], None]


class _Pool:
    """Daemon threads. Unlike an executor's, they go on serving after the main script ends.

    A daemon thread that frees a tensor while Python shuts down aborts the process. So they own
    nothing of a call: they refer to its task weakly, and keep neither a result nor an error.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._tasks: SimpleQueue[tuple[Future[None], ref[_Task]]] = SimpleQueue()
        self._idle = threading.Semaphore(0)

    def _serve(self) -> None:
        while True:
            future, weak_task = self._tasks.get()
            started = future.set_running_or_notify_cancel()
            if started and (task := weak_task()):
                task()
                del task
            self._idle.release()
            if started:
                future.set_result(None)

    def submit(self, task: _Task) -> "Future[None]":
        """Offer a task that never raises. Keep it until its future is done or cancelled."""
        future: Future[None] = Future()
        if not self._idle.acquire(blocking=False):
            try:
                threading.Thread(target=self._serve, name="torchsample", daemon=True).start()
            except RuntimeError:  # No thread is to be had, and the caller does all the work.
                return future
        self._tasks.put((future, ref(task)))
        return future


_pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def spans(count: int, min_size: int = 8192, max_size: int = 262144) -> list[Span]:
    """Cut ``range(count)`` into a few pieces per thread, of ``min_size`` to ``max_size`` items."""
    threads = torch.get_num_threads()
    pieces = 1 if threads == 1 else 4 * threads
    size = max(-(-count // pieces), min_size)
    size = max(min(size, max_size), 1)
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def weighted_spans(sizes: Array, min_size: int = 2048, max_size: int = 65536) -> list[Span]:
    """Cut a list of tasks into runs whose ``sizes`` add up to about the same."""
    marks = [stop for _, stop in spans(int(sizes.sum()), min_size, max_size)]
    if len(marks) == 1:
        return [(0, len(sizes))]
    ends = np.cumsum(sizes)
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
    threads = min(torch.get_num_threads(), len(pieces))
    if threads > 1:
        _run_on_threads(task, pieces, args, stage, threads)
    elif pieces:
        own = _with_own_scratch(args, 0)
        for number, piece in enumerate(pieces):
            if stage:
                report(stage, number / len(pieces))
            task(*piece, *own)
    if stage:
        report(stage, 1.0)


def _with_own_scratch(args: Sequence[Any], worker: int) -> list[Any]:
    return [arg.of(worker) if isinstance(arg, Scratch) else arg for arg in args]


def _run_on_threads(
    task: Callable[..., Any], pieces: Sequence[Span], args: Sequence[Any], stage: str, threads: int
) -> None:
    queue = enumerate(pieces)
    lock = threading.Lock()
    stop = threading.Event()

    def work(worker: int) -> None:
        own = None
        try:
            while not stop.is_set():
                with lock:
                    number, piece = next(queue, (0, None))
                if piece is None:
                    return
                if own is None:
                    own = _with_own_scratch(args, worker)
                if stage and worker == 0:
                    report(stage, number / len(pieces))
                task(*piece, *own)
        finally:
            stop.set()

    def assist(worker: int) -> None:
        try:
            work(worker)
        except BaseException as error:
            errors.append(error)

    errors: list[BaseException] = []
    offers = [partial(assist, worker) for worker in range(1, threads)]
    helpers = [_pool.submit(offer) for offer in offers]
    try:
        work(0)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[0]
