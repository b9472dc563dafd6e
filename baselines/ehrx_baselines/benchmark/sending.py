"""Sending a job, and any function of the user's in it, to another process."""

import functools
import io
import linecache
import marshal
import pickle
import sys
from contextlib import ExitStack
from importlib.machinery import PathFinder
from types import CodeType
from typing import Any

import cloudpickle

from ehrx_baselines.benchmark import user_code
from ehrx_baselines.benchmark.isolation import ONE_AT_A_TIME
from ehrx_baselines.benchmark.named_source import GUARD, importing
from ehrx_baselines.benchmark.runs import Job
from ehrx_baselines.wording import option


def pickled(job: Job) -> bytes:
    """The job for another process. A module that no path leads to goes with it, as a notebook's code does."""
    function = getattr(job.entrant.source, "function", None)
    name = getattr(getattr(function, "func", function), "__module__", None) or "__main__"
    with ONE_AT_A_TIME, ExitStack() as stack:  # a run in another thread hides the user's modules
        sent = name in ("__main__", *cloudpickle.list_registry_pickle_by_value()) or name not in sys.modules
        if not sent and user_code.is_users(name) and not PathFinder.find_spec(name.partition(".")[0]):
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        try:
            _Pickler(buffer := io.BytesIO()).dump(job)
        except Exception as error:
            raise _unsent(job.entrant.name, error) from error
    return buffer.getvalue()


def unpickled(data: bytes) -> Any:
    """The job, in the other process."""
    try:
        with importing("the entrant's module"):
            return pickle.loads(data)
    except SystemExit as error:
        raise ValueError(f"the script exits while it is imported; put what it does under {GUARD}") from error
    except (AttributeError, ImportError) as error:
        raise _unsent("the entrant", error) from error


def _unsent(name: str, error: Exception) -> ValueError:
    advice = f"make that object inside the function, or give {option('workers', 1)}"
    return ValueError(f"{name} cannot be sent to a worker process ({error}); {advice}")


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle leaves out the source text that a traceback shows, and cannot send a script's caches."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return _code, (marshal.dumps(value), linecache.getlines(value.co_filename))
        if isinstance(value, functools._lru_cache_wrapper) and user_code.is_users(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, functools.cached_property):  # it holds a lock
            return type(value), (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _code(data: bytes, lines: list[str]) -> CodeType:
    code: CodeType = marshal.loads(data)
    if lines:  # a notebook's cell has no file to read them from
        linecache.cache[code.co_filename] = (len(lines), None, lines, code.co_filename)
    return code
