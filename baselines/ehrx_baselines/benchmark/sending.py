"""Sending a job, and any function of the user's in it, to another process."""

import io
import linecache
import marshal
import sys
from importlib.machinery import PathFinder
from types import CodeType
from typing import Any

import cloudpickle

from ehrx_baselines.benchmark import user_code
from ehrx_baselines.benchmark.runs import Job
from ehrx_baselines.wording import option


def pickled(job: Job) -> bytes:
    """The job for another process. A module that no path leads to goes with it, as a notebook's code does."""
    function = getattr(job.entrant.source, "function", None)
    name = getattr(getattr(function, "func", function), "__module__", None) or "__main__"
    lost = (
        name != "__main__" and user_code.is_users(name) and not PathFinder.find_spec(name.partition(".")[0])
    )
    module = (
        sys.modules.get(name) if lost and name not in cloudpickle.list_registry_pickle_by_value() else None
    )
    try:
        if module:
            cloudpickle.register_pickle_by_value(module)
        _Pickler(buffer := io.BytesIO()).dump(job)
        return buffer.getvalue()
    except Exception as error:
        raise ValueError(
            f"{job.entrant.name} cannot be sent to a worker process ({error}); make that object inside the "
            f"function, or give {option('workers', 1)}"
        ) from error
    finally:
        if module:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle leaves out where code came from, so a traceback would have no file and no source."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return _code, (marshal.dumps(value), linecache.getlines(value.co_filename))
        return super().reducer_override(value)


def _code(data: bytes, lines: list[str]) -> CodeType:
    code: CodeType = marshal.loads(data)
    if lines:  # a notebook's cell has no file to read them from
        linecache.cache[code.co_filename] = (len(lines), None, lines, code.co_filename)
    return code
