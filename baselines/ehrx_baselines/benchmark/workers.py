"""Running jobs in worker processes, here or on a Dask cluster. A job that fails loses only itself."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TypeAlias

from ehrx_agents.extras import install_hint
from ehrx_baselines.benchmark.entrants import stale
from ehrx_baselines.benchmark.runs import Job, Point, Run, perform
from ehrx_gym import progress

Outcomes: TypeAlias = Generator[tuple[Job, Run | str], None, None]  # a string says why the job failed

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_to_parent: Any = None  # in a local worker, the pipe for its checkpoints


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def environment(**variables: str) -> Iterator[None]:
    """These environment variables, for what loads or starts in the context."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def run_here(job: Job, log: Callable[[Point], None] | None = None) -> Run:
    """Do a job in this process. `log` hears of its checkpoints."""

    def on_point(point: Point) -> None:
        progress.report(job.label, point.slots, job.entrant.settings.get("slots"))
        if log is not None:
            log(point)

    with redirect_stdout(sys.stderr):
        return perform(job, on_point)


def run_locally(jobs: Sequence[Job], workers: int) -> Outcomes:
    """Each job's outcome, as it finishes in one of `workers` processes."""
    context = multiprocessing.get_context("spawn")
    # The workers exit when this pipe closes, which it does even if this process is killed.
    lifeline, held = context.Pipe(duplex=False)
    waiting, idle = list(reversed(jobs)), list[tuple[ProcessPoolExecutor, Any]]()
    running: dict[Future[Run | str], tuple[Job, ProcessPoolExecutor, Any]] = {}
    shares: dict[int, float] = {}  # of each job that is done
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                if not idle:  # a pool each, since a crash takes down its whole pool
                    points, sender = context.Pipe(duplex=False)
                    idle.append((ProcessPoolExecutor(1, context, _start_worker, (lifeline, sender)), points))
                (pool, points), job = idle.pop(), waiting.pop()
                with environment(**_ONE_THREAD):  # the first submission starts the process
                    running[pool.submit(_attempt, job)] = job, pool, points
            done = wait(running, 0.1, FIRST_COMPLETED).done
            for job, _, points in running.values():
                while points.poll():
                    shares[id(job)] = min(
                        points.recv().slots / job.entrant.settings.get("slots", math.inf), 1
                    )
            progress.report("training", round(100 * sum(shares.values())), 100 * len(jobs))
            for future in done:
                job, pool, points = running.pop(future)
                try:
                    outcome = future.result()
                    idle.append((pool, points))
                except BrokenProcessPool:
                    outcome = "its worker process died; it may have run out of memory"
                    pool.shutdown()
                shares[id(job)] = 1
                yield job, _verified(job, outcome)
    finally:
        held.close()
        for pool in [*(pool for pool, _ in idle), *(pool for _, pool, _ in running.values())]:
            pool.shutdown(cancel_futures=True)


def run_on_dask(jobs: Sequence[Job], address: str) -> Outcomes:
    """As `run_locally`. The workers need ehrx-gym and any user's agent, but no shared folder."""
    try:
        import distributed
    except ImportError:
        raise ModuleNotFoundError(f"--scheduler needs Dask; run: {install_hint('dask')}") from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address} ({error}); check the address") from None
    with client:
        futures = {client.submit(_attempt, job, pure=False): job for job in jobs}
        for done, future in enumerate(dask.as_completed(list(futures), loop=client.loop), 1):
            progress.report("training", done, len(jobs))
            outcome = (
                future.result() if future.status == "finished" else "its Dask worker died or cannot load it"
            )
            yield futures[future], _verified(futures[future], outcome)


def _attempt(job: Job) -> Run | str:
    try:
        return perform(job, _to_parent.send) if _to_parent else perform(job)
    except (Exception, SystemExit) as error:
        names = {Path(each["file"]).name for each in job.entrant.code.values()}
        frames = [
            each for each in traceback.extract_tb(error.__traceback__) if Path(each.filename).name in names
        ]
        where = f" (at {frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        return f"{type(error).__name__}: {error}{where}"


def _verified(job: Job, outcome: Run | str) -> Run | str:
    """Refuse a run whose worker loaded other code than is here, even by an import inside the function."""
    if isinstance(outcome, str) or outcome.code == job.entrant.code:
        return outcome
    try:
        files = job.entrant.changed(outcome.code or {})
    except ValueError as error:
        return str(error)
    return stale(job.entrant.name, files) if files else outcome


def _start_worker(lifeline: Any, sender: Any) -> None:
    global _to_parent
    _to_parent = sender
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    os.dup2(2, 1)  # what an agent prints must not end up in the parent's JSON

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
