"""Doing jobs here, in worker processes or on a Dask cluster. A job that fails loses only itself."""

import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import nullcontext, suppress
from multiprocessing.connection import wait
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

from ehrx_agents.extras import install_hint
from ehrx_baselines.benchmark import isolation, user_code
from ehrx_baselines.benchmark.named_source import NamedSource, importing, refuse_while_importing
from ehrx_baselines.benchmark.runs import Job, Point, Run, perform
from ehrx_baselines.benchmark.sending import pickled
from ehrx_baselines.scoring import Row
from ehrx_baselines.wording import option
from ehrx_gym import progress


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
        if isinstance(job, bytes):
            with importing("the entrant's module"):
                job = pickle.loads(job)
        assert isinstance(job, Job)
        return perform(job, on_point)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        line = f"{type(error).__name__}: {error}{user_code.whereabouts(error)}"
        return Failure(line, "".join(traceback.format_exception(error)))


class _Worker:
    """A process that does one job after another, with one thread."""

    def __init__(self, needs_main: bool) -> None:
        context, main = multiprocessing.get_context("spawn"), sys.modules["__main__"]
        self.pipe, other_end = context.Pipe()
        self._process, self._ready = context.Process(target=_serve, args=(other_end,)), False
        # A new process would run the caller's script again. Functions travel by value, so it need not.
        sys.modules["__main__"] = main if needs_main else ModuleType("__main__")
        try:
            with isolation.environment(**isolation.ONE_THREAD):
                self._process.start()
        finally:
            sys.modules["__main__"] = main
        other_end.close()

    def send(self, job: Job) -> None:
        """Start a job."""
        with suppress(ConnectionError):  # `news` tells of a worker that died
            self.pipe.send(pickled(job))

    def news(self) -> Point | Run | Failure | None:
        """The job's latest checkpoint or its outcome, if there is any."""
        latest, alive = None, self.alive
        try:
            while self.pipe.poll():
                latest, self._ready = self.pipe.recv(), True
        except (EOFError, ConnectionError):
            self._process.join(5)
            alive = False
        if alive or isinstance(latest, Run | Failure):
            return latest
        self.stop()
        status = self._process.exitcode or 0
        if status == -getattr(signal, "SIGKILL", 9):
            why = "; it may have run out of memory"
        elif status < 0:
            why = f" of {signal.strsignal(-status)}"
        elif self._ready:
            why = f" with status {status}"
        else:
            why = ' as it started; a script must start a benchmark under `if __name__ == "__main__":`'
        return Failure(error := f"its worker process died{why}", f"{error}\n")

    @property
    def alive(self) -> bool:
        """Whether the process still runs."""
        return self._process.is_alive()

    def stop(self) -> None:
        """End the process, whatever it is doing."""
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _in_workers(jobs: Sequence[Job], count: int) -> Outcomes:
    sources = [job.entrant.source for job in jobs]
    needs_main = any(isinstance(each, NamedSource) and each.text.startswith("__main__:") for each in sources)
    waiting, started, busy = list(enumerate(jobs))[::-1], list[_Worker](), dict[_Worker, int]()
    shares = [0.0] * len(jobs)  # of each job that is done
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                worker = next((each for each in started if each not in busy and each.alive), None)
                if worker is None:
                    started.append(worker := _Worker(needs_main))
                busy[worker], job = waiting.pop()
                worker.send(job)
            wait([worker.pipe for worker in busy], 0.1)
            for worker, index in list(busy.items()):
                if isinstance(news := worker.news(), Point):
                    shares[index] = min(news.slots / (_slots(jobs[index]) or math.inf), 1)
                elif news is not None:
                    del busy[worker]
                    shares[index] = 1
                    yield jobs[index], _verified(jobs[index], news)
            progress.report("training", round(100 * sum(shares)), 100 * len(jobs))
    finally:
        for worker in started:
            worker.stop()


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    os.dup2(2, 1)  # what an agent prints must not end up in the parent's JSON

    def end_with_the_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        pipe.send(None)  # it has started
        while True:
            outcome = _attempt(pipe.recv(), pipe.send)
            sys.stdout.flush()
            pipe.send(outcome)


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
    source = job.entrant.source
    if isinstance(outcome, Run) and isinstance(source, NamedSource) and outcome.code != source.code:
        try:
            source.refuse_stale(source.changed(outcome.code or {}))
        except ValueError as error:
            return Failure(str(error), f"{error}\n")
    return outcome
