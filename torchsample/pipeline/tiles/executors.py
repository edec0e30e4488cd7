"""Where frames and tiles run: in this process, or on the workers of a Dask scheduler."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ..._core.progress import progress, report

Jobs = Iterable[tuple[Any, ...]]


class Executor:
    def _outcomes(self, function: Callable[..., Any], jobs: Jobs) -> Iterator[Any]:
        for job in jobs:
            try:
                with progress(lambda *_: None):  # The bar counts jobs.
                    outcome = function(*job)
            except Exception as error:
                outcome = error
            yield outcome

    def attempt(
        self, function: Callable[..., Any], jobs: Jobs, count: int, stage: str
    ) -> Iterator[Any]:
        """The result or the exception of each job, in order. Jobs are drawn as needed."""
        report(stage, 0.0)
        for done, outcome in enumerate(self._outcomes(function, jobs), 1):
            report(stage, done / count)
            yield outcome

    def map(self, function: Callable[..., Any], jobs: Jobs, count: int) -> Iterator[Any]:
        for outcome in self.attempt(function, jobs, count, "tiles"):
            if isinstance(outcome, Exception):
                raise outcome
            yield outcome


class _DaskExecutor(Executor):
    """A job carries its arguments, so the scheduler can run it again when a worker dies."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def _outcomes(self, function: Callable[..., Any], jobs: Jobs) -> Iterator[Any]:
        from distributed import KilledWorker

        def outcome(future: Any) -> Any:
            try:
                return future.result()
            except KilledWorker:
                return OSError("every worker that tried this job died; --memory may help")
            except Exception as error:
                return error if future.status == "error" else OSError(f"Dask lost the job: {error}")

        waiting: deque[Any] = deque()
        for job in jobs:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                waiting.append(self._client.submit(_call, function, _Sealed(job), pure=False))
            while len(waiting) > 2 * max(sum(self._client.nthreads().values()), 1):
                yield outcome(waiting.popleft())
        while waiting:
            yield outcome(waiting.popleft())


class _Sealed:
    """Dask would look for tasks and keys inside plain tuples and lists."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def _call(function: Callable[..., Any], job: _Sealed) -> Any:
    return function(*job.arguments)


def _require_package(client: Any) -> None:
    """The scheduler unpickles each job, and would otherwise fail with a page of traceback."""

    def has_it() -> bool:  # A local function travels as code, and needs no import.
        from importlib.util import find_spec

        return find_spec("torchsample") is not None

    places = {"scheduler": client.run_on_scheduler(has_it)}
    places |= {
        f"worker {name}": found for name, found in client.run(has_it, on_error="ignore").items()
    }
    if lacking := [place for place, found in places.items() if not found]:
        raise ImportError(f"the Dask {lacking[0]} lacks torchsample; install it there too")


@contextmanager
def executor_for(scheduler: str | None) -> Iterator[Executor]:
    if scheduler is None:
        yield Executor()
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a scheduler needs Dask: pip install 'dask[distributed]'") from None
    with Client(scheduler, set_as_default=False) as client:
        _require_package(client)
        yield _DaskExecutor(client)
