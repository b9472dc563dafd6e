"""One training run: doing it, and its file."""

import gc
import json
import os
import platform
import sys
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from ehrx_agents import FloorWarning, Task
from ehrx_baselines import outputs
from ehrx_baselines.benchmark.entrants import Entrant
from ehrx_baselines.benchmark.suites import conditions
from ehrx_baselines.benchmark.trial import Account, Receiver, Trial
from ehrx_baselines.benchmark.user_code import Code, Program
from ehrx_baselines.scoring import Row, yardstick
from ehrx_gym import Policy, evaluate, files
from ehrx_gym import link as links
from ehrx_gym import policy as policies

_FORMAT, _VERSION = "ehrx-run", 2
_PACKAGES = ("ehrx-gym", "gymnasium", "numpy", "scipy", "torch", "stable-baselines3", "sb3-contrib")
_ONE_AT_A_TIME = threading.Lock()  # torch's generator is global, and a Dask worker has threads


class Point(NamedTuple):
    """The exact rates of a checkpoint. `seconds` is CPU time, without that spent on scoring."""

    slots: int
    seconds: float
    throughput: float
    drop_rate: float


@dataclass(frozen=True)
class Job:
    """A run that is still to be done."""

    task_name: str
    task: Task
    entrant: Entrant
    seed: int
    trial_slots: int | None = None  # None in suite 1


@dataclass(frozen=True)
class Run:
    """A finished run. The curve's last point is that of `policy`; its slots are 0 where unknown."""

    task_name: str
    task: Task
    agent: str
    seed: int
    settings: dict[str, Any]
    fingerprint: str | None
    versions: dict[str, str]
    curve: list[Point]
    notes: list[str]
    policy: Policy
    code: Code | None = None  # version 1 does not record it
    clock: str = "wall"  # what `seconds` measures: "cpu", "wall" in version 1, or "none" if untrained
    trial: Account | None = None  # in suite 2

    def row(self) -> Row:
        """The run's exact scores."""
        last = self.curve[-1]
        scale = yardstick(self.task)
        scores = scale.score_rates(last.throughput, last.drop_rate)
        if self.trial is not None:
            lost = float(self.trial.cumulative(self.trial.slots, scores["regret"]))
            scores["online_gap_closed"] = scale.gap_closed(lost / self.trial.slots)
        return {
            "policy": self.agent,
            "seed": self.seed,
            **scores,
            "slots": last.slots,
            "seconds": last.seconds,
        }

    def save(self, path: Path) -> None:
        """Write the run as one JSON file."""
        document = {
            "format": _FORMAT,
            "version": _VERSION,
            **vars(self),
            "task": {**vars(self.task), "link": links.describe(self.task.link)},
            "settings": outputs.plain(self.settings),
            "curve": [point._asdict() for point in self.curve],
            "policy": policies.describe(self.policy),
            "trial": self.trial and self.trial._asdict(),
        }
        outputs.write(path, json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: files.PathLike) -> "Run":
        """Read a run file."""
        try:
            document = json.loads(files.read_text(path))
            files.check_format(document, _FORMAT, _VERSION)
            del document["format"], document["version"]
            document["task"] = Task(
                **document["task"] | {"link": links.from_description(document["task"]["link"])}
            )
            document["curve"] = [Point(**point) for point in document["curve"]]
            document["policy"] = policies.from_description(document["policy"])
            document["trial"] = document.get("trial") and Account(**document["trial"])
            if not document["curve"]:
                raise ValueError("its curve is empty")
            return cls(**document)
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is not a readable run ({error}); move it away to repeat that run"
            ) from None


def perform(job: Job, on_point: Callable[[Point], None] | None = None) -> Run:
    """Do the job. The learner never sees a score."""
    entrant = job.entrant
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught, entrant.loaded() as program:
        warnings.simplefilter("always", FloorWarning)
        _warm_up(entrant)
        if job.trial_slots is None:
            (policy, curve), account = _train(job, program, on_point), None
        else:
            policy, curve, account = _hold_trial(job, program, job.trial_slots)
    gc.collect()  # a model and its callbacks form a cycle that holds the whole replay buffer
    notes = list(dict.fromkeys(str(warning.message) for warning in caught))
    return Run(
        job.task_name,
        job.task,
        entrant.name,
        job.seed,
        entrant.settings,
        entrant.fingerprint,
        _versions(),
        curve,
        notes,
        policy,
        code=program.code if program else {},
        clock="cpu",
        trial=account,
    )


def _train(
    job: Job, program: Program | None, on_point: Callable[[Point], None] | None
) -> tuple[Policy, list[Point]]:
    """Train on a known link, and evaluate each checkpoint exactly."""
    curve: list[Point] = []
    latest: list[Policy] = []
    scoring = 0.0

    def checkpoint(slots: int, policy: Policy) -> None:
        nonlocal scoring
        now = _cpu_seconds()
        result = evaluate(policy)
        curve.append(Point(int(slots), now - start - scoring, result.throughput, result.drop_rate))
        latest[:] = [policy]
        if on_point is not None:
            on_point(curve[-1])
        scoring += _cpu_seconds() - now

    start = _cpu_seconds()
    policy = job.entrant.train(program, job.task, job.seed, checkpoint)
    if latest != [policy]:
        checkpoint(curve[-1].slots if curve else 0, policy)
    return policy, curve


def _hold_trial(job: Job, program: Program | None, slots: int) -> tuple[Policy, list[Point], Account]:
    """Let the entrant learn on a metered receiver, and evaluate the agent that it returns exactly."""
    receiver = Receiver(job.task, slots, conditions(job.task_name, job.seed))
    start = _cpu_seconds()
    agent = job.entrant.learn(program, Trial(receiver), job.seed, job.task.link)
    seconds = _cpu_seconds() - start - receiver.setup_seconds
    policy, account = receiver.finish(agent)
    result = evaluate(policy)
    return policy, [Point(account.marks[-1], seconds, result.throughput, result.drop_rate)], account


def _cpu_seconds() -> float:
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def _warm_up(entrant: Entrant) -> None:
    """Load torch, which takes seconds, before the clock starts: a worker's first run must not pay for it."""
    if entrant.needs_torch or "torch" in sys.modules:
        import torch

        torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # the first optimiser loads half of it
    if entrant.needs_torch:
        import sb3_contrib  # noqa: F401


def _versions() -> dict[str, str]:
    found = {name: next(iter(metadata.distributions(name=name)), None) for name in _PACKAGES}
    return {"python": platform.python_version()} | {
        name: each.version for name, each in found.items() if each
    }
