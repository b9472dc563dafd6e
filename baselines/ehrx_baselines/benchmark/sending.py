"""Sending a job, and any function of the user's in it, to another process."""

import sys
from importlib.machinery import PathFinder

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
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise ValueError(
            f"{job.entrant.name} cannot be sent to a worker process ({error}); make that object inside the "
            f"function, or give {option('workers', 1)}"
        ) from error
    finally:
        if module:
            cloudpickle.unregister_pickle_by_value(module)
