"""Where frames and tiles run: in this process, or on the workers of a Dask scheduler."""

import asyncio
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from ... import __version__
from ..._core.notices import collect_warnings, reissue_warnings
from ..._core.progress import progress, report

Jobs = Iterable[tuple[Any, ...]]  # The arguments of each call.
_PATIENCE = 10  # Seconds for which a scheduler may be without workers at the start.
_PATIENCE_IN_A_JOB = 60  # A worker that has died may be on its way back.


class _Job:
    """One call. It is no tuple or list, inside which Dask would look for tasks and keys."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = arguments
        self.release = __version__


class _Outcome(NamedTuple):
    """The result of a job or its exception, and the warnings that it gave."""

    result: Any
    warnings: list[Warning]


def _check_release(place: str, found: str | None, needed: str) -> None:
    if found is None:
        raise ImportError(f"the Dask {place} lacks torchsample; install it there too")
    if found != needed:
        raise ImportError(f"the Dask {place} has torchsample {found}; install {needed} there")


def _run(job: _Job) -> _Outcome:
    """Run a job, here or on a worker, and keep its warnings for the process that asked for it."""
    _check_release("worker", __version__, job.release)  # It may have joined since the start.
    with collect_warnings() as collected, progress(lambda *_: None):  # The bar counts whole jobs.
        result = job.function(*job.arguments)
    return _Outcome(result, collected)


class Executor:
    """Runs jobs one after another in this process."""

    def __init__(self) -> None:
        self._issued: set[str] = set()

    def _outcomes(self, jobs: Iterable[_Job]) -> Iterator[_Outcome]:
        for job in jobs:
            try:
                outcome = _run(job)
            except Exception as error:
                outcome = _Outcome(error, [])
            yield outcome

    def attempt(
        self, function: Callable[..., Any], jobs: Jobs, count: int, stage: str
    ) -> Iterator[Any]:
        """Yield the result or the exception of each of ``count`` jobs, in order.

        Jobs are drawn as they are needed. A warning that several of them give is issued once.
        """
        report(stage, 0.0)
        outcomes = self._outcomes(_Job(function, arguments) for arguments in jobs)
        for done, outcome in enumerate(outcomes, 1):
            new = [warning for warning in outcome.warnings if str(warning) not in self._issued]
            self._issued.update(map(str, new))
            reissue_warnings(new)
            report(stage, done / count)
            yield outcome.result

    def map(self, function: Callable[..., Any], jobs: Jobs, count: int) -> Iterator[Any]:
        """Yield the result of each job in order, and raise the first exception."""
        for result in self.attempt(function, jobs, count, "tiles"):
            if isinstance(result, Exception):
                raise result
            yield result


class _DaskExecutor(Executor):
    """Runs jobs on Dask. Each carries its arguments, so it can run again if its worker dies."""

    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client = client

    def _outcomes(self, jobs: Iterable[_Job]) -> Iterator[_Outcome]:
        futures: deque[Any] = deque()
        for job in jobs:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                futures.append(self._client.submit(_run, job, pure=False))
            # Two jobs for each thread keep the workers busy, and bound the memory here.
            while len(futures) > 2 * max(sum(self._client.nthreads().values()), 1):
                yield _wait_for(self._client, futures.popleft())
        while futures:
            yield _wait_for(self._client, futures.popleft())


def _require_workers(client: Any, seconds: float) -> None:
    try:
        client.wait_for_workers(1, timeout=seconds)
    except (TimeoutError, asyncio.TimeoutError):
        raise OSError("the Dask scheduler has no workers; start one with `dask worker`") from None


def _wait_for(client: Any, future: Any) -> _Outcome:
    from distributed import KilledWorker

    while not future.done():
        _require_workers(client, _PATIENCE_IN_A_JOB)
        with suppress(Exception):  # Any but the timeout is raised again below.
            future.exception(timeout=_PATIENCE)
    try:
        return _Outcome(*future.result())
    except KilledWorker:
        return _Outcome(OSError("every worker that tried this job died; --memory may help"), [])
    except Exception as error:
        raised_by_job = future.status == "error"
        return _Outcome(error if raised_by_job else OSError(f"Dask lost the job: {error}"), [])


def _require_release(client: Any) -> None:
    """Check that the cluster has this release. Without any, a job gives a page of traceback."""

    def find_release() -> str | None:  # A local function travels as code, and needs no import.
        import importlib.util

        found = importlib.util.find_spec("torchsample")
        return (
            getattr(importlib.import_module("torchsample"), "__version__", "?") if found else None
        )

    _check_release("scheduler", client.run_on_scheduler(find_release), __version__)
    for name, found in client.run(find_release, on_error="ignore").items():
        _check_release(f"worker {name}", found, __version__)


@contextmanager
def executor_for(scheduler: str | None) -> Iterator[Executor]:
    """Give an executor on the Dask scheduler at this address, or in this process for None."""
    if scheduler is None:
        yield Executor()
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a scheduler needs Dask: pip install 'dask[distributed]'") from None
    with Client(scheduler, set_as_default=False) as client:
        _require_workers(client, _PATIENCE)
        _require_release(client)
        yield _DaskExecutor(client)
