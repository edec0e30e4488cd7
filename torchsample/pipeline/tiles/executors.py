"""Where frames and tiles run: in this process, or on the workers of a Dask scheduler."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..._core.notices import collect_warnings, reissue_warnings
from ..._core.progress import progress, report

Jobs = Iterable[tuple[Any, ...]]  # The arguments of each call.


class _Job:
    """One call. It is no tuple or list, inside which Dask would look for tasks and keys."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = arguments


class _Outcome(NamedTuple):
    """The result of a job or its exception, and the warnings that it gave."""

    result: Any
    warnings: list[Warning]


def _run(job: _Job) -> _Outcome:
    """Run a job, here or on a worker, and keep its warnings for the process that asked for it."""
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
                yield _wait_for(futures.popleft())
        while futures:
            yield _wait_for(futures.popleft())


def _wait_for(future: Any) -> _Outcome:
    from distributed import KilledWorker

    try:
        return _Outcome(*future.result())
    except KilledWorker:
        return _Outcome(OSError("every worker that tried this job died; --memory may help"), [])
    except Exception as error:
        raised_by_job = future.status == "error"
        return _Outcome(error if raised_by_job else OSError(f"Dask lost the job: {error}"), [])


def _require_package(client: Any) -> None:
    """Check that the cluster has torchsample. Without it, a job fails with a page of traceback."""

    def has_it() -> bool:  # A local function travels as code, and needs no import.
        from importlib.util import find_spec

        return find_spec("torchsample") is not None

    places = {"scheduler": client.run_on_scheduler(has_it)}
    for name, found in client.run(has_it, on_error="ignore").items():
        places[f"worker {name}"] = found
    if lacking := [place for place, found in places.items() if not found]:
        raise ImportError(f"the Dask {lacking[0]} lacks torchsample; install it there too")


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
        _require_package(client)
        yield _DaskExecutor(client)
