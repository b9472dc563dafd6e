"""Who takes part in a run: one of our learners, or a user's function."""

import functools
import inspect
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ehrx_agents import registry
from ehrx_baselines.benchmark import user_code
from ehrx_baselines.benchmark.user_code import Code, Program
from ehrx_gym import checks

if TYPE_CHECKING:
    from ehrx_baselines.benchmark.suite import Suite

_RESERVED = ("optimal", "myopic", "random", "trace", *registry.LEARNERS)


@dataclass(frozen=True)
class Entrant:
    """`source` is None for our own learners, and otherwise "module:function" or "file.py:function"."""

    name: str
    settings: dict[str, Any]
    source: str | None = None
    fingerprint: str | None = None  # of the function's file
    code: Code = field(default_factory=dict)  # the user's modules that loading the function imports
    needs_torch: bool = False  # whether this is one of our learners that use torch
    usage: str = ""  # the form that the suite expects of a user's function

    @property
    def is_ours(self) -> bool:
        """Whether this is one of our learners."""
        return self.source is None

    def changed(self, code: Code) -> list[str]:
        """The files among those that a run loaded which differ here and now."""
        if self.source is None or not code:
            return []
        with user_code.loaded(self.source, self.usage) as program:
            return program.changed(code)

    @contextmanager
    def loaded(self) -> Iterator[Program | None]:
        """The user's program, if it is still the one that was entered; None for our own learners."""
        if self.source is None:
            yield None
            return
        with user_code.loaded(self.source, self.usage) as program:
            if files := program.changed(self.code):
                raise ValueError(stale(self.name, files))
            yield program

    def bound(self, program: Program) -> Callable[..., Any]:
        """The user's function with its settings. Unchanged ones keep defaults of the user's own types."""
        defaults = _defaults(program.function)
        changed = {
            key: value for key, value in self.settings.items() if repr(value) != repr(defaults.get(key))
        }
        return functools.partial(program.function, **changed)


def stale(name: str, files: Sequence[str]) -> str:
    """Why a run of other code than the entered one is refused."""
    return (
        f"the worker's code of {name} is not the code that was entered (see {', '.join(files)}); "
        "leave it unchanged while it runs, and give every worker the same copy"
    )


def enter(
    specifications: Sequence[str], overrides: Mapping[str, Any], suite: "Suite", follow_slots: bool = False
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
            defaults = suite.learners[entrant.name].settings
            if follow_slots:
                defaults = defaults.for_slots(defaults.override(changes).slots)
            changes = asdict(defaults.override(changes))
        entrant.settings.update(changes)
    return entrants


def _entrant(specification: str, suite: "Suite") -> Entrant:
    if ":" not in specification:
        name = checks.choice("agent", specification, suite.learners)
        learner = suite.learners[name]
        return Entrant(name, asdict(learner.settings), needs_torch=learner.needs_torch)
    where, _, name = specification.rpartition(":")
    if name in _RESERVED or not re.fullmatch(r"\w+", name):
        raise ValueError(
            f"{name!r} cannot name your agent: it must be a function's name, and none of "
            f"{', '.join(_RESERVED)}, which head other rows; give one as in agent.py:mine"
        )
    source = f"{Path(where).resolve()}:{name}" if where.endswith(".py") else specification
    with user_code.loaded(source, suite.usage, fresh=True) as program:
        defaults, fingerprint = _defaults(program.function), program.fingerprint
    return Entrant(name, defaults, source, fingerprint, program.code, usage=suite.usage)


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
