"""One training run: doing it, and its file."""

import gc
import json
import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import ehrx_gym
from ehrx_agents import FloorWarning, Task
from ehrx_agents.registry import check_seed
from ehrx_baselines import outputs
from ehrx_baselines.benchmark.entrants import Entrant
from ehrx_baselines.benchmark.floor_score import floor_score
from ehrx_baselines.benchmark.isolation import ONE_AT_A_TIME
from ehrx_baselines.benchmark.trial import RegretCurve
from ehrx_baselines.benchmark.user_code import Code
from ehrx_baselines.scoring import Row, scorer_of
from ehrx_gym import Policy
from ehrx_gym import link as links
from ehrx_gym import policy as policies
from ehrx_gym.base import checks, files
from ehrx_gym.base.arrays import Floats

if TYPE_CHECKING:
    from ehrx_baselines.benchmark.suite import Suite

_FORMAT, _VERSION = "ehrx-run", 4
_MOST_SEEDS = 1_000_000
_WORTH_COLLECTING = 1.0  # CPU seconds; a shorter run fills too little memory to repay a collection
_PACKAGES = ("gymnasium", "numpy", "scipy", "torch", "stable-baselines3", "sb3-contrib")
# The fields of a `RegretCurve`, as a file names them.
_TRIAL_KEYS = ("slots", "marks", "regret", "decodes", "drops")


class Point(NamedTuple):
    """The exact rates of a checkpoint. `seconds` is CPU time, without that spent on scoring."""

    slots: int
    seconds: float
    throughput: float
    drop_rate: float


class Learnt(NamedTuple):
    """What an entrant made of a job: its last policy, its checkpoints and, in a trial, its metered regret."""

    policy: Any
    curve: list[Any]
    metered: RegretCurve | None = None


@dataclass(frozen=True)
class Job:
    """A run that is still to be done."""

    suite: "Suite"
    task_name: str
    task: Any  # a `Task`, or in suite 4 an `mdp.Model`
    entrant: Entrant
    seed: int
    trial_slots: int | None = None  # None in suite 1

    @property
    def label(self) -> str:
        """The entrant and the seed, in words."""
        return f"{self.entrant.name}, seed {self.seed}"

    @property
    def key(self) -> Row:
        """The columns that say which run a row belongs to."""
        return {"task": self.task_name, "policy": self.entrant.name, "seed": self.seed}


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
    clock: str = "wall"  # what `seconds` measures: "cpu", or "wall" in version 1
    trial: RegretCurve | None = None  # except in suite 1

    @property
    def key(self) -> Row:
        """The columns that say which run a row belongs to."""
        return {"task": self.task_name, "policy": self.agent, "seed": self.seed}

    @property
    def made_with(self) -> Row:
        """What made the run's policy, for the record."""
        problem = {"drop_penalty": self.task.drop_penalty, "min_throughput": self.task.min_throughput}
        return problem | {"agent": self.agent, "seed": self.seed, "agent_settings": self.settings}

    def agrees_with(self, other: "Run") -> bool:
        """Whether two runs of a job have the same results, apart from rounding and their times."""
        pairs = zip(self._results(), other._results(), strict=True)
        return all(np.shape(one) == np.shape(two) and np.allclose(one, two, 1e-7, 1e-9) for one, two in pairs)

    def _results(self) -> list[Any]:
        metered = [self.trial.checkpoints, self.trial.regret] if self.trial else []
        return [self._probabilities(), [point._replace(seconds=0) for point in self.curve], metered]

    def _probabilities(self) -> Floats:
        return self.policy.probabilities

    def warn(self) -> None:
        """Repeat the warnings that the run gave."""
        for note in self.notes:
            warnings.warn(f"{self.agent}: {note}", stacklevel=2)

    def row(self) -> Row:
        """The run's exact scores."""
        last = self.curve[-1]
        scorer = scorer_of(self.task)
        scores = scorer.score_rates(last.throughput, last.drop_rate)
        if self.trial is not None and self.task.min_throughput is not None:
            del scores["reward"]  # the penalty plays no part
            scores |= self._under_floor(self.trial, scores["pdp"])
        elif self.trial is not None:
            lost = float(self.trial.cumulative(self.trial.slots, scores["regret"]))
            scores["online_gap_closed"] = scorer.gap_closed(lost / self.trial.slots)
        return {
            "policy": self.agent,
            "seed": self.seed,
            **scores,
            "slots": last.slots,
            "seconds": last.seconds,
        }

    def _under_floor(self, trial: RegretCurve, pdp: float) -> Row:
        """Suite 3's scores. Over very few slots, a metered mean can be negative."""
        last, score = self.curve[-1], floor_score(self.task)
        throughput, drop_rate = (
            max(float(trial.cumulative(trial.slots, rate, name)) / trial.slots, 0.0)
            for name, rate in (("decodes", last.throughput), ("drops", last.drop_rate))
        )
        online_pdp = drop_rate / (throughput + drop_rate) if throughput else 1.0
        return {
            "gap_closed": score(last.throughput, pdp),
            "online_gap_closed": score(throughput, online_pdp),
            "online_shortfall": max(score.floor - throughput, 0.0),
            "online_throughput": throughput,
            "online_pdp": online_pdp,
            "min_throughput": score.floor,
        }

    def save(self, path: Path) -> None:
        """Write the run as one JSON file, in the lowest version from 2 on that can hold it."""
        trial = {
            key: each for key, each in zip(_TRIAL_KEYS, self.trial or (), strict=False) if each is not None
        }
        document = {
            "format": _FORMAT,
            "version": 3 if "decodes" in trial else 2,
            **vars(self),
            "settings": outputs.plain(self.settings),
            "curve": [point._asdict() for point in self.curve],
            "trial": trial or None,
        } | self._described()
        outputs.write(path, json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n")

    def _described(self) -> Row:
        """The fields whose form depends on the kind of task, as a file has them."""
        task = {**vars(self.task), "link": links.describe(self.task.link)}
        return {"task": task, "policy": policies.describe(self.policy)}

    @staticmethod
    def _restored(document: dict[str, Any]) -> Row:
        """The same from a file, with the curve."""
        if "model" in document["task"]:
            raise ValueError("it is a run of suite 4, and has no policy for a link")
        return {
            "task": Task(**document["task"] | {"link": links.from_description(document["task"]["link"])}),
            "curve": [Point(**point) for point in document["curve"]],
            "policy": policies.from_description(document["policy"]),
        }

    @classmethod
    def load(cls, path: files.PathLike) -> "Run":
        """Read a run file."""
        try:
            document = json.loads(files.read_text(path))
            files.check_format(document, _FORMAT, _VERSION)
            del document["format"], document["version"]
            document |= cls._restored(document)
            if trial := document.get("trial"):
                has_floor = getattr(document["task"], "min_throughput", None) is not None
                keys = _TRIAL_KEYS if has_floor else _TRIAL_KEYS[:3]
                document["trial"] = RegretCurve(*(trial[key] for key in keys))
                if len({len(trial[key]) for key in keys[1:]}) > 1 or not trial["marks"]:
                    raise ValueError("its trial does not have one value for each checkpoint")
            if not document["curve"]:
                raise ValueError("its curve is empty")
            return cls(**document)
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is not a readable run ({error}); move it away to repeat that run"
            ) from None


def perform(job: Job, on_point: Callable[[Point], None] = lambda _: None) -> Run:
    """Do the job. The learner never sees a score."""
    entrant = job.entrant
    with ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught, entrant.loaded() as (function, code):
        warnings.simplefilter("always", FloorWarning)
        _warm_up(entrant)
        policy, curve, metered = job.suite.learn(job, function, on_point)
    if curve[-1].seconds > _WORTH_COLLECTING:
        gc.collect()  # a model and its callbacks form a cycle that holds the whole replay buffer
    notes = list(dict.fromkeys(outputs.printable(str(warning.message)) for warning in caught))
    return job.suite.run_type(
        job.task_name,
        job.suite.recorded(job.task),
        entrant.name,
        job.seed,
        outputs.plain(entrant.settings),
        entrant.fingerprint,
        {"python": platform.python_version(), "ehrx-gym": ehrx_gym.__version__} | _library_versions(),
        curve,
        notes,
        policy,
        code=code,
        clock="cpu",
        trial=metered,
    )


def seeds_from(seeds: int | Iterable[int], first: int) -> list[int]:
    """The seeds that are listed, or so many from the `first`."""
    if not isinstance(seeds, Iterable):
        seeds = range(first := check_seed(first), first + checks.whole("seeds", seeds, 1))
    elif first:
        raise ValueError("`seed` is the first of a number of seeds; leave it out where `seeds` lists them")
    if not 0 < len(listed := list(islice(seeds, _MOST_SEEDS + 1))) <= _MOST_SEEDS:
        fault = "has too many" if listed else "is empty"
        raise ValueError(f"seeds {fault}; give from 1 to {_MOST_SEEDS:,} seeds, as in range(10)")
    return list(dict.fromkeys(map(check_seed, listed)))


def cpu_seconds() -> float:
    """The CPU time of this process and of its children that have ended."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def _warm_up(entrant: Entrant) -> None:
    """Load torch, which takes seconds, before the clock starts: a worker's first run must not pay for it."""
    if entrant.needs_torch or sys.modules.get("torch"):
        import torch

        torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # the first optimiser loads half of it
    if entrant.needs_torch:
        import sb3_contrib  # noqa: F401


@cache
def _library_versions() -> dict[str, str]:
    found = {name: next(iter(metadata.distributions(name=name)), None) for name in _PACKAGES}
    return {name: each.version for name, each in found.items() if each}
