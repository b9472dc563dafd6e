"""Running jobs in worker processes, here or on a Dask cluster. A job that fails loses only itself."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any, TypeAlias

from ehrx_baselines.benchmark.runs import Job, Run, perform

Outcomes: TypeAlias = Generator[tuple[Job, Run | str], None, None]  # a string says why the job failed


def run_locally(jobs: Sequence[Job], workers: int) -> Outcomes:
    """Each job's outcome, as it finishes."""
    context = multiprocessing.get_context("spawn")
    # The workers exit when this pipe closes, which it does even if this process is killed.
    lifeline, held = context.Pipe(duplex=False)
    waiting, idle = list(reversed(jobs)), list[ProcessPoolExecutor]()
    running: dict[Future[Run | str], tuple[Job, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                # A pool each, since a crash takes down its whole pool.
                pool = idle.pop() if idle else ProcessPoolExecutor(1, context, _start_worker, (lifeline,))
                job = waiting.pop()
                running[pool.submit(_attempt, job)] = job, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                try:
                    outcome = future.result()
                    idle.append(pool)
                except BrokenProcessPool:
                    outcome = "its worker process died; it may have run out of memory"
                    pool.shutdown()
                yield job, outcome
    finally:
        held.close()
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(cancel_futures=True)


def run_on_dask(jobs: Sequence[Job], address: str) -> Outcomes:
    """As `run_locally`. The workers need ehrx-gym and any user's agent, but no shared folder."""
    try:
        import distributed
    except ImportError:
        raise ModuleNotFoundError(
            '--scheduler needs Dask; in the ehrx-gym folder run: pip install ".[dask]"'
        ) from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address} ({error}); check the address") from None
    with client:
        futures = {client.submit(_attempt, job, pure=False): job for job in jobs}
        for future in dask.as_completed(list(futures), loop=client.loop):
            outcome = (
                future.result() if future.status == "finished" else "its Dask worker died or cannot load it"
            )
            yield futures[future], outcome


def _attempt(job: Job) -> Run | str:
    try:
        return perform(job)
    except (Exception, SystemExit) as error:
        return f"{type(error).__name__}: {error}"


def _start_worker(lifeline: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    os.dup2(2, 1)  # what an agent prints must not end up in the parent's JSON
    os.environ["OMP_NUM_THREADS"] = "1"  # torch reads this when it loads, in a user's agent too

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
