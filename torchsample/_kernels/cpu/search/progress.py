"""Progress reports from kernels that decide for themselves how much of a piece to do."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from ...._core.progress import report
from ...._jit.threads import Span, run


class Progress:
    """Counts the finished items of a stage, over any number of runs."""

    def __init__(self, stage: str, total: int) -> None:
        self._stage = stage
        self._total = max(total, 1)
        self._done = 0
        self._lock = threading.Lock()
        self._caller = threading.get_ident()
        report(stage, 0.0)

    def run(self, task: Callable[..., int], pieces: Sequence[Span], *args: Any) -> None:
        """Run ``task`` as ``threads.run`` does. It returns how many items it has finished."""

        def count(*own_args: Any) -> None:
            finished = task(*own_args)
            with self._lock:
                self._done += finished
            if threading.get_ident() == self._caller:
                report(self._stage, self._done / self._total)

        run(count, pieces, *args)

    def finish(self) -> None:
        report(self._stage, 1.0)
