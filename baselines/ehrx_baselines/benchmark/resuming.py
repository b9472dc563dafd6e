"""Whether a folder's runs are those that a fresh benchmark would give.

Settings and source files are compared first, since that is quick and can name what has changed. But an
entrant may read anything, so the real check is to do one of its stored runs again.
"""

import logging
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from ehrx_agents import Task
from ehrx_baselines import outputs
from ehrx_baselines.benchmark import user_code
from ehrx_baselines.benchmark.entrants import Entrant
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.isolation import ONE_AT_A_TIME
from ehrx_baselines.benchmark.runs import Job, Run
from ehrx_baselines.benchmark.suites import Family
from ehrx_baselines.benchmark.workers import Failure, execute
from ehrx_baselines.wording import option

_log = logging.getLogger(__name__)
# How often a run is repeated before another result is taken for a change, and not for chance.
_REPEATS, _QUICK_REPEATS, _QUICK_SECONDS = 2, 12, 0.5


def remaining(
    folder: Folder, jobs: Sequence[Job], by_default: bool, workers: int, scheduler: str | None
) -> list[Job]:
    """The jobs that have no stored run. Raises if a stored run was made with other settings or code.

    A learner of ours that was entered `by_default` gives way to a user's stored entrant of that name.
    """
    runs, slots = folder.runs(), jobs[0].trial_slots
    users = {run.agent for run in runs if by_default and (run.fingerprint or run.code)}
    jobs = [job for job in jobs if job.entrant.name not in users]
    tasks, entered = {job.task_name: job.task for job in jobs}, {job.entrant.name: job for job in jobs}

    def task_of(run: Run) -> Any:
        """As this benchmark has it, or else as the run does. A run does not hold its model."""
        if isinstance(family := folder.suite.tasks.get(run.task_name), Family):
            return family.draw(run.seed)
        return tasks.get(run.task_name, run.task if isinstance(run.task, Task) else None)

    for run in runs:
        task = task_of(run)
        if conflict := _other_trial(run, None if task is None else folder.suite.recorded(task), slots):
            raise _refusal(folder, conflict)
        if run.agent in entered and (conflict := _other_entrant(run, entered[run.agent].entrant)):
            raise _refusal(folder, conflict, run.agent)
    for name, job in entered.items():
        if (own := [run for run in runs if run.agent == name]) and not job.entrant.is_ours:
            first = min(own, key=lambda run: task_of(run) is None)
            again = replace(job, task_name=first.task_name, task=task_of(first), seed=first.seed)
            if doubt := _repeat(folder, own, first, again, workers, scheduler):
                with ONE_AT_A_TIME:  # or a run in another thread would take the warning for its own
                    warnings.warn(
                        f"the runs of {name} in {folder.path} may not be those that it would give now, since "
                        f"{doubt}; if you have changed it, {_way_out(folder, name)}",
                        RuntimeWarning,
                        stacklevel=3,
                    )
    done = {(run.task_name, run.agent, run.seed) for run in runs}
    return [job for job in jobs if (job.task_name, job.entrant.name, job.seed) not in done]


def _other_trial(run: Run, task: Any, trial_slots: int | None) -> str | None:
    if (had := run.trial and run.trial.slots) != trial_slots:
        return f"its trials have {had} slots and not {trial_slots}"
    what = "link, penalty or floor" if isinstance(run.task, Task) else "model"
    return None if task in (None, run.task) else f"its task {run.task_name!r} has another {what}"


def _other_entrant(run: Run, entrant: Entrant) -> str | None:
    if entrant.fingerprint != run.fingerprint:
        return f"the code of {run.agent} has changed"
    if entrant.source and (files := user_code.changed(run.code, entrant.source.code, entrant.source.folder)):
        return f"the code of {run.agent} has changed (see {', '.join(files)})"
    # A run of an earlier release does not record the defaults that are sequences.
    before, now = outputs.plain(entrant.defaults | run.settings), outputs.plain(entrant.settings)
    keys = [key for key in before | now if before.get(key) != now.get(key)]
    changes = [f"{key}={before.get(key)} and not {now.get(key)}" for key in keys]
    return f"{run.agent} ran with {', '.join(changes)}" if changes else None


def _repeat(
    folder: Folder, own: list[Run], stored: Run, job: Job, workers: int, scheduler: str | None
) -> str | None:
    """Do one of an entrant's runs again. Raise if the entrant has changed, or return any doubt."""
    assert job.entrant.source is not None
    if job.task is None:
        return "they are all on a model of your own, which this call lacks"
    which, now = f"its run on {job.task_name} with seed {job.seed}", job.entrant.source.code
    texts = (item for run in own for item in (run.code or {}).items() if item[0].startswith(user_code.TEXT))
    edited = ", ".join(sorted({each["file"] for key, each in texts if now.get(key, each) != each}))
    opaque = ", ".join(
        key for key, each in job.entrant.settings.items() if outputs.ADDRESS.search(repr(each))
    )
    unsure = f"the text of {edited} has changed" if edited else opaque and f"{opaque} cannot be compared"
    _log.info(f"checking that {stored.agent} has not changed, by repeating {which}")
    repeats: list[Run] = []
    for count in (1, (_QUICK_REPEATS if stored.curve[-1].seconds < _QUICK_SECONDS else _REPEATS) - 1):
        with closing(execute([job] * count, workers, scheduler)) as outcomes:
            for _, outcome in outcomes:
                if isinstance(outcome, Failure):
                    return f"{which} now fails with {outcome.error}"
                if repeats and not outcome.agrees_with(repeats[0]):
                    return f"it is not deterministic, and gives {which} another result each time"
                if outcome.agrees_with(stored):
                    return f"{unsure}, and only {which} was checked" if unsure and len(own) > 1 else None
                repeats.append(outcome)
    if not edited and repeats[0].versions != stored.versions:
        return f"{which} has another result, perhaps because it was made with other versions of the packages"
    cause = f"see {edited}" if edited else "look at what it reads, such as variables and files"
    conflict = f"{stored.agent} has changed, since {which} has another result ({cause})"
    raise _refusal(folder, conflict, stored.agent)


def _refusal(folder: Folder, conflict: str, agent: str | None = None) -> ValueError:
    advice = _way_out(folder, agent)
    return ValueError(f"{folder.path} was made with other settings or code: {conflict}; {advice}")


def _way_out(folder: Folder, agent: str | None) -> str:
    afresh = f", or remove {folder.path / 'runs' / '*' / agent} to run it afresh" if agent else ""
    return f"choose another {option('out')}{afresh}"
