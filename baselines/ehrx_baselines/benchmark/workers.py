"""Doing jobs here, in worker processes or on a Dask cluster. A job that fails loses only itself."""

import math
import traceback
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeAlias

from ehrx_baselines import outputs
from ehrx_baselines.benchmark import isolation, user_code
from ehrx_baselines.benchmark.named_source import refuse_while_importing
from ehrx_baselines.benchmark.runs import Job, Point, Run, perform
from ehrx_baselines.benchmark.sending import pickled, unpickled
from ehrx_baselines.benchmark.worker_process import Worker
from ehrx_baselines.scoring import Row
from ehrx_baselines.wording import option
from ehrx_gym.base import progress
from ehrx_gym.base.extras import install_hint


class Failure(NamedTuple):
    """Why a job failed: in one line, and in full."""

    error: str
    traceback: str


class FailedRunsWarning(RuntimeWarning):
    """Some runs failed, and the result holds the others."""


Outcomes: TypeAlias = Generator[tuple[Job, Run | Failure], None, None]


def execute(jobs: Sequence[Job], workers: int, scheduler: str | None = None) -> Outcomes:
    """Each job's outcome, as it finishes. With one worker, the caller's own functions run in this process."""
    refuse_while_importing()
    if scheduler:
        yield from _on_dask(jobs, scheduler)
        return
    here = [job for job in jobs if workers == 1 and job.entrant.is_object]
    for job in progress.track("training", here):
        with isolation.one_thread():
            outcome = run_here(job)
        yield job, outcome
    yield from _in_workers([job for job in jobs if workers > 1 or not job.entrant.is_object], workers)


def run_here(job: Job, log: Callable[[Point], None] = lambda _: None) -> Run | Failure:
    """Do a job in this process. `log` hears of its checkpoints."""

    def on_point(point: Point) -> None:
        progress.report(job.label, point.slots, _slots(job))
        log(point)

    with nullcontext() if job.entrant.is_object else isolation.printing_to_stderr():
        return _attempt(job, on_point)


def warn_of_failures(failed: Sequence[Row], planned: int) -> None:
    """Tell the caller of a public function that runs failed, and show the first one's traceback."""
    if failed:
        warnings.warn(
            f"{len(failed)} of {planned} runs failed, and the result's .failures lists them. The first:\n"
            f"{failed[0]['traceback']}",
            FailedRunsWarning,
            stacklevel=3,
        )


def _slots(job: Job) -> int | None:
    slots = job.entrant.settings.get("slots")
    return slots if isinstance(slots, int) and slots > 0 else None


def _attempt(job: Job | bytes, on_point: Callable[[Point], None] = lambda _: None) -> Run | Failure:
    try:
        return perform(unpickled(job) if isinstance(job, bytes) else job, on_point)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        line = f"{type(error).__name__}: {error}{user_code.whereabouts(error)}"
        return Failure(outputs.printable(line), outputs.printable("".join(traceback.format_exception(error))))


def _in_workers(jobs: Sequence[Job], count: int) -> Outcomes:
    waiting, started, busy = list(enumerate(jobs))[::-1], list[Worker](), dict[Worker, int]()
    shares, news = [0.0] * len(jobs), SimpleQueue[tuple[Worker, Any]]()  # the share of each job that is done
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                worker = next((each for each in started if each not in busy and not each.death()), None)
                if worker is None:
                    started.append(worker := Worker(news))
                busy[worker], job = waiting.pop()
                worker.start(partial(_attempt, pickled(job)))
            for worker in busy:
                if how := worker.death():
                    news.put((worker, Failure(error := f"its worker process died{how}", f"{error}\n")))
            with suppress(Empty):
                worker, message = news.get(timeout=0.1)
                if worker in busy and isinstance(message, Point):
                    shares[busy[worker]] = min(message.slots / (_slots(jobs[busy[worker]]) or math.inf), 1)
                elif worker in busy:
                    shares[index := busy.pop(worker)] = 1
                    yield jobs[index], _verified(jobs[index], message)
            progress.report("training", round(100 * sum(shares)), 100 * len(jobs))
    finally:
        for worker in started:
            worker.stop()


def _on_dask(jobs: Sequence[Job], address: str) -> Outcomes:
    """The workers need ehrx-gym and any file or module of the user's, but no shared folder."""
    try:
        import distributed
    except ImportError:
        raise ModuleNotFoundError(f"{option('scheduler')} needs Dask; run: {install_hint('dask')}") from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address} ({error}); check the address") from None
    lost = Failure(error_line := "its Dask worker died or cannot load it", f"{error_line}\n")
    with client:
        futures = {client.submit(_attempt, pickled(job), pure=False): job for job in jobs}
        for done, future in enumerate(dask.as_completed(list(futures), loop=client.loop), 1):
            progress.report("training", done, len(jobs))
            outcome = future.result() if future.status == "finished" else lost
            yield futures[future], _verified(futures[future], outcome)


def _verified(job: Job, outcome: Run | Failure) -> Run | Failure:
    """Refuse a run whose worker loaded other code than is here, even by an import inside the function."""
    source, code = job.entrant.source, getattr(outcome, "code", None)
    if not source or not (files := user_code.changed(code, source.code, source.folder)):
        return outcome
    error = (
        f"the worker's code of {job.entrant.name} is not the code that was entered (see {', '.join(files)}); "
        "leave it unchanged while it runs, and give every worker the same copy"
    )
    return Failure(error, f"{error}\n")
