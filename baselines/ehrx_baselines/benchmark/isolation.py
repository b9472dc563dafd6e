"""Keeping a user's code and the process around it from disturbing each other."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import NoReturn

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
ONE_AT_A_TIME = threading.RLock()  # a run changes what is global: threads, warnings, modules and the path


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


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute with one thread, as a worker does. The number of threads changes the rounding of a sum."""
    import scipy.linalg  # noqa: F401 (so that its library is limited, and later restored)
    from threadpoolctl import threadpool_limits

    with ONE_AT_A_TIME:
        wanted = os.environ.get("OMP_NUM_THREADS", "")
        threads = int(wanted) if wanted.isdecimal() else cores()  # for a torch that loads in the context
        if torch := sys.modules.get("torch"):
            threads = torch.get_num_threads()
            torch.set_num_threads(1)
        try:
            with threadpool_limits(1), environment(**ONE_THREAD):
                yield
        finally:
            if torch := sys.modules.get("torch"):
                torch.set_num_threads(max(threads, 1))


@contextmanager
def printing_to_stderr() -> Iterator[None]:
    """Keep what is printed, even by C code or by a child process, out of a command's result."""
    sys.stdout.flush()
    with ExitStack() as stack:
        with suppress(OSError):  # there may be no such streams
            stack.callback(os.close, saved := os.dup(1))
            stack.callback(os.dup2, saved, 1)
            stack.callback(sys.stdout.flush)
            os.dup2(2, 1)
        stack.enter_context(redirect_stdout(sys.stderr))
        yield


@contextmanager
def as_a_program() -> Iterator[None]:
    """Let a module load as if in a process of its own, which it cannot end in silence."""
    leave, process = os._exit, os.getpid()
    method, loading = multiprocessing.get_start_method(allow_none=True), True

    def raise_instead(status: int) -> NoReturn:
        if loading and os.getpid() == process:
            raise SystemExit(status)
        leave(status)

    os._exit = raise_instead
    multiprocessing.set_start_method(None, force=True)
    try:
        with printing_to_stderr():
            yield
    finally:
        os._exit, loading = leave, False
        multiprocessing.set_start_method(
            multiprocessing.get_start_method(allow_none=True) or method, force=True
        )
