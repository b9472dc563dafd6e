"""Who takes part in a run: one of our learners, or a user's function."""

import inspect
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ehrx_agents import Task, online, registry
from ehrx_agents.task import Checkpoint
from ehrx_baselines.benchmark import user_code
from ehrx_baselines.benchmark.trial import Trial
from ehrx_baselines.benchmark.user_code import Code, Program
from ehrx_gym import Link, Policy, checks

_RESERVED = ("optimal", "myopic", "random", "trace", *registry.LEARNERS)
_USAGE = {1: "function(task, seed) returns a Policy", 2: "function(trial, seed) returns agent(obs, mask)"}
LEARNERS: Mapping[int, Mapping[str, Any]] = {1: registry.LEARNERS, 2: online.LEARNERS}  # by suite


@dataclass(frozen=True)
class Entrant:
    """`source` is None for our own learners, and otherwise "module:function" or "file.py:function"."""

    name: str
    settings: dict[str, Any]
    source: str | None = None
    fingerprint: str | None = None  # of the function's file
    code: Code = field(default_factory=dict)  # the user's modules that loading the function imports
    suite: int = 1

    @property
    def needs_torch(self) -> bool:
        """Whether this is one of our learners that use torch."""
        return self.source is None and LEARNERS[self.suite][self.name].needs_torch

    def takes(self, task: Task) -> bool:
        """Whether the entrant solves this kind of problem. A user's function is given every task."""
        return self.source is not None or self.suite == 2 or registry.LEARNERS[self.name].takes(task)

    def prepare(self, task: Task) -> None:
        """Raise now whatever would stop the entrant from starting on `task`."""
        if self.source is None and self.suite == 1:
            registry.prepare(self.name, task)
        elif self.needs_torch:
            registry.require_torch(self.name)

    def changed(self, code: Code) -> list[str]:
        """The files among those that a run loaded which differ here and now."""
        if self.source is None or not code:
            return []
        with user_code.loaded(self.source, _USAGE[self.suite]) as program:
            return program.changed(code)

    @contextmanager
    def loaded(self) -> Iterator[Program | None]:
        """The user's program, if it is still the one that was entered; None for our own learners."""
        if self.source is None:
            yield None
            return
        with user_code.loaded(self.source, _USAGE[self.suite]) as program:
            if files := program.changed(self.code):
                raise ValueError(stale(self.name, files))
            yield program

    def train(self, program: Program | None, task: Task, seed: int, checkpoint: Checkpoint) -> Policy:
        """The entrant's policy for `task`."""
        if program is None:
            return registry.train(self.name, task, seed, checkpoint=checkpoint, **self.settings)
        reports = "checkpoint" in inspect.signature(program.function).parameters
        extra = {"checkpoint": checkpoint} if reports else {}
        try:
            policy = program.function(task, seed, **extra, **self._overridden(program))
        except AttributeError as error:
            if error.obj is task and error.name in ("env", "slots"):
                raise ValueError(
                    f"{self.name} asks a task for {error.name!r}, which only a trial has; "
                    "run it with ehrx benchmark --suite 2"
                ) from None
            raise
        if not isinstance(policy, Policy):
            raise ValueError(
                f"{self.name} must return a Policy, as Policy.from_callable makes one, not {policy!r}"
            )
        if policy.link != task.link:
            raise ValueError(f"{self.name} returned a policy for another link; build it on task.link")
        return policy if type(policy) is Policy else Policy(policy.link, policy.probabilities)

    def learn(self, program: Program | None, trial: Trial, seed: int, link: Link) -> Any:
        """The agent that the entrant returns from `trial`. Of `link`, a learner may be told the rules."""
        if program is not None:
            return program.function(trial, seed, **self._overridden(program))
        rules = online.rules_of(link) if online.LEARNERS[self.name].told_rules else None
        return online.learn(self.name, trial, seed, self.settings, rules)

    def _overridden(self, program: Program) -> dict[str, Any]:
        """The other settings keep the function's own defaults, which may be of the user's own types."""
        defaults = _defaults(program.function)
        return {key: value for key, value in self.settings.items() if repr(value) != repr(defaults.get(key))}


def stale(name: str, files: Sequence[str]) -> str:
    """Why a run of other code than the entered one is refused."""
    return (
        f"the worker's code of {name} is not the code that was entered (see {', '.join(files)}); "
        "leave it unchanged while it runs, and give every worker the same copy"
    )


def enter(
    specifications: Sequence[str], overrides: Mapping[str, Any], suite: int = 1, follow_slots: bool = False
) -> list[Entrant]:
    """The entrants, with `overrides` applied. A key is "agent.setting", or "setting" for all that have it.

    With `follow_slots`, the defaults of our learners are those that suit the slots that they are given.
    """
    entrants = [_entrant(specification, suite) for specification in dict.fromkeys(specifications)]
    names = [entrant.name for entrant in entrants]
    if len(set(names)) < len(names):
        raise ValueError(f"two agents share a name among {', '.join(names)}; rename one of the functions")
    given: dict[str, dict[str, Any]] = {name: {} for name in names}
    for key in sorted(overrides, key=lambda key: "." in key):  # the more specific wins
        agent, _, setting = key.rpartition(".")
        chosen = [entrants[names.index(checks.choice("agent", agent, names))]] if agent else entrants
        checks.known_names("setting", [setting], sorted({name for each in chosen for name in each.settings}))
        for entrant in chosen:
            if setting in entrant.settings:
                given[entrant.name][setting] = _like(entrant.settings[setting], overrides[key])
    for entrant in entrants:
        changes = given[entrant.name]
        if entrant.source is None:
            defaults = LEARNERS[suite][entrant.name].settings
            if follow_slots:
                defaults = defaults.for_slots(defaults.override(changes).slots)
            changes = asdict(defaults.override(changes))
        entrant.settings.update(changes)
    return entrants


def _entrant(specification: str, suite: int) -> Entrant:
    if ":" not in specification:
        name = checks.choice("agent", specification, LEARNERS[suite])
        return Entrant(name, asdict(LEARNERS[suite][name].settings), suite=suite)
    where, _, name = specification.rpartition(":")
    if name in _RESERVED or not re.fullmatch(r"\w+", name):
        raise ValueError(
            f"{name!r} cannot name your agent: it must be a function's name, and none of "
            f"{', '.join(_RESERVED)}, which head other rows; give one as in agent.py:mine"
        )
    source = f"{Path(where).resolve()}:{name}" if where.endswith(".py") else specification
    with user_code.loaded(source, _USAGE[suite], fresh=True) as program:
        defaults, fingerprint = _defaults(program.function), program.fingerprint
    return Entrant(name, defaults, source, fingerprint, program.code, suite)


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """A function's settings, as plain numbers and strings."""
    return {
        key: json.loads(json.dumps(parameter.default))
        for key, parameter in list(inspect.signature(function).parameters.items())[2:]
        if isinstance(parameter.default, int | float | str)
    }


def _like(default: Any, value: Any) -> Any:
    """Words such as False and inf are values for a setting of that type, and otherwise text."""
    if isinstance(value, str) and isinstance(default, bool):
        return {"true": True, "false": False}.get(value.lower(), value)
    if isinstance(value, str) and not isinstance(default, str):
        with suppress(ValueError):
            return float(value)
    return value
