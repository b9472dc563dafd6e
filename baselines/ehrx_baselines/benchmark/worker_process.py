"""A process that does one job after another, with one thread.

It is a plain child process, which reads pickles on its standard input and answers on its standard output.
One of `multiprocessing` would run the caller's script again, and cannot be started by a Pool's worker.
"""

import json
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from subprocess import PIPE, Popen
from typing import IO, Any

from ehrx_baselines.benchmark.isolation import ONE_AT_A_TIME, ONE_THREAD

# Ctrl-C is for the parent to handle, and what is printed must stay out of the answers and the parent's JSON.
_START = f"""
import json, os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:], sys.argv[:] = json.loads(sys.argv[1])
pipes = os.dup(0), os.dup(1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0), os.dup2(2, 1)
from {__name__} import serve
serve(*pipes)
"""


class Worker:
    """What the process says goes to `news`, as `(worker, message)`."""

    def __init__(self, news: "SimpleQueue[tuple[Worker, Any]]") -> None:
        with ONE_AT_A_TIME:  # a run in another thread has a path and variables of its own
            command = [sys.executable, "-Pc", _START, json.dumps([sys.path, sys.argv], default=str)]
            process: Any = Popen(command, stdin=PIPE, stdout=PIPE, env=os.environ | ONE_THREAD)
        self._process = process
        self._reader = _listen(process.stdout, lambda message: news.put((self, message)), process.kill)

    def start(self, task: Callable[[Callable[[Any], None]], Any]) -> None:
        """Have `task` called with a function that sends a message. Its result is the last message."""
        with suppress(OSError):  # `death` tells of that
            _send(self._process.stdin, task)

    def death(self) -> str | None:
        """If the process has ended, the words after "died". Its messages are then all in `news`."""
        if (status := self._process.poll()) is None:
            return None
        self._reader.join(5)  # a child of its own may hold the pipe open
        if status == -getattr(signal, "SIGKILL", 9):
            return "; it may have run out of memory"
        return f" of {signal.strsignal(-status)}" if status < 0 else f" with status {status}"

    def stop(self) -> None:
        """End the process, whatever it is doing."""
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._process.stdin.close()


def serve(requests: int, answers: int) -> None:
    """The worker's side. It ends when the parent does, even in the middle of a task."""
    tasks, send = SimpleQueue[Any](), partial(_send, os.fdopen(answers, "wb", closefd=False))
    _listen(os.fdopen(requests, "rb"), tasks.put, partial(os._exit, 1))
    with suppress(OSError):
        while True:
            result = tasks.get()(send)
            sys.stdout.flush()
            send(result)


def _send(stream: IO[bytes], message: Any) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _listen(stream: IO[bytes], hear: Callable[[Any], None], end: Callable[[], None]) -> threading.Thread:
    def read() -> None:
        try:
            with stream, suppress(EOFError, pickle.UnpicklingError):
                while True:
                    hear(pickle.load(stream))
        finally:
            end()

    (thread := threading.Thread(target=read, daemon=True)).start()
    return thread
