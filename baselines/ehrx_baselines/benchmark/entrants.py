"""Who takes part in a run, and with which settings: one of our learners, or a user's function."""

import ast
import copy
import functools
import inspect
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from ehrx_agents import registry
from ehrx_baselines import outputs
from ehrx_baselines.benchmark.callable_source import CallableSource
from ehrx_baselines.benchmark.named_source import NamedSource
from ehrx_baselines.benchmark.user_code import Code
from ehrx_gym.base import checks

if TYPE_CHECKING:
    from ehrx_baselines.benchmark.suite import Suite

Specification: TypeAlias = str | Callable[..., Any]  # a name of ours, "file.py:function", or a function
Entrants: TypeAlias = Specification | Iterable[Specification] | Mapping[str, Specification]

_RESERVED = ("optimal", "myopic", "random", "trace", *registry.LEARNERS)
_OTHER_ROWS = r"thresholds-rule|(independent|iid|markov)-optimal|.*-published"


@dataclass(frozen=True)
class Entrant:
    """`source` is None for our own learners.

    Attributes:
        settings: those that a run records: the `defaults`, and over them whatever was given.
        defaults: of a user's function, those that are numbers, strings or sequences of them.
        signature: the names of the function's further parameters, with "**" if it takes any keyword.
        required: those of them that have no default.
    """

    name: str
    settings: dict[str, Any]
    source: NamedSource | CallableSource | None = None
    defaults: dict[str, Any] = field(default_factory=dict)
    signature: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    needs_torch: bool = False  # whether this is one of our learners that use torch

    @property
    def is_ours(self) -> bool:
        """Whether this is one of our learners."""
        return self.source is None

    @property
    def is_object(self) -> bool:
        """Whether this is a function that the caller holds, and not a name."""
        return isinstance(self.source, CallableSource)

    @property
    def fingerprint(self) -> str | None:
        """The SHA-256 of the file of a user's function."""
        return self.source.fingerprint if self.source else None

    @contextmanager
    def loaded(self) -> Iterator[tuple[Callable[..., Any] | None, Code]]:
        """The user's function with its settings, and the record of its code that the context fills."""
        if self.source is None:
            yield None, {}
            return
        with self.source.loaded() as (function, code):
            # A default may be of the user's own type, so it is taken from the function.
            own, given = inspect.signature(function).parameters, {}
            for key, each in self.settings.items():
                if key not in self.defaults or repr(each) != repr(self.defaults[key]):
                    given[key] = _copied(each)
                elif isinstance(each, list):
                    given[key] = _copied(own[key].default)
            yield functools.partial(function, **given), code


def _copied(setting: Any) -> Any:
    """A setting that a run may change. One that has no copy, such as a lock, cannot reach a worker either."""
    with suppress(Exception):
        return copy.deepcopy(setting)
    return setting


def enter(
    entrants: Entrants, overrides: Mapping[str, Any], suite: "Suite", follow_slots: bool = False
) -> list[Entrant]:
    """The entrants, with `overrides` applied. A key is "agent.setting", or "setting" for all that have it.

    With `follow_slots`, the defaults of our learners are those that suit the slots that they are given.
    """
    if isinstance(entrants, str) or callable(entrants):
        entrants = [entrants]
    if isinstance(entrants, Mapping):
        entered = [_entrant(each, name, suite) for name, each in entrants.items()]
    else:
        listed = list(entrants)
        entered = [_entrant(each, None, suite) for at, each in enumerate(listed) if each not in listed[:at]]
    names = [entrant.name for entrant in entered]
    if len(set(names)) < len(names):
        raise ValueError(f"two agents share a name among {', '.join(names)}; rename one of the functions")
    given: dict[str, dict[str, Any]] = {name: {} for name in names}
    for key in sorted(overrides, key=lambda key: "." in key):  # the more specific wins
        agent, _, setting = key.rpartition(".")
        chosen = [entered[names.index(checks.choice("agent", agent, names))]] if agent else entered
        if len(chosen) > 1 or not any("**" in each.signature for each in chosen):
            known = {name for each in chosen for name in (*each.settings, *each.signature)} - {"**"}
            checks.known_names("setting", [setting], sorted(known))
            chosen = [each for each in chosen if setting in (*each.settings, *each.signature)]
        for entrant in chosen:
            default, value = entrant.settings.get(setting), overrides[key]
            given[entrant.name][setting] = value if entrant.is_object else _like(default, value)
    return [_with_settings(entrant, given[entrant.name], suite, follow_slots) for entrant in entered]


def _entrant(specification: Specification, name: str | None, suite: "Suite") -> Entrant:
    if isinstance(specification, str) and ":" not in specification:
        from ehrx_baselines.benchmark.registry import learner_named  # the suites import this module

        own = learner_named(suite, specification)
        if name not in (None, own):
            raise ValueError(
                f"a built-in learner keeps its name; enter {own} as {own!r}, and not as {name!r}"
            )
        return Entrant(own, asdict(suite.learners[own].settings), needs_torch=suite.learners[own].needs_torch)
    source: NamedSource | CallableSource
    if isinstance(specification, str):
        name = _checked_name(name, specification.rpartition(":")[2], "give one as in agent.py:mine")
        source = NamedSource(specification, suite.usage)
        parameters = source.parameters
    elif callable(specification):
        inner = specification.func if isinstance(specification, functools.partial) else specification
        own = getattr(inner, "__name__", type(inner).__name__)
        name = _checked_name(name, own, 'name it in a dict, as in {"mine": function}')
        try:
            inspect.signature(specification).bind_partial(None, None)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must take two arguments, where {suite.usage}") from None
        source = CallableSource(specification)
        parameters = list(inspect.signature(specification).parameters.values())
    else:
        raise TypeError(f"an entrant is a name or a function, where {suite.usage}; got {specification!r}")
    further = [each for place, each in enumerate(parameters) if place > 1 or each.kind is each.VAR_KEYWORD]
    further = [each for each in further if each.name != "checkpoint" and each.kind is not each.VAR_POSITIONAL]
    defaults = {each.name: plain for each in further if (plain := _plain(each.default)) is not None}
    signature = tuple("**" if each.kind is each.VAR_KEYWORD else each.name for each in further)
    required = {each.name for each in further if each.default is each.empty} & set(signature)
    return Entrant(name, defaults, source, defaults, signature, tuple(sorted(required)))


def is_free(name: str) -> bool:
    """Whether a function's own name can head its row."""
    return name not in _RESERVED and bool(re.fullmatch(r"\w+", name))


def _checked_name(given: str | None, own: str, advice: str) -> str:
    """The name that was given, or else the function's own. It heads a row and names a folder."""
    name = own if given is None else given
    if given is None and not is_free(own):
        fault = "is reserved for a built-in policy" if own in _RESERVED else "is not the name of a function"
        raise ValueError(f"{name!r} cannot name your agent, since it {fault}; {advice}")
    if not isinstance(name, str) or not re.fullmatch(r"\w([\w .,=+()-]{0,98}[\w)+])?", name):
        raise ValueError(f"{name!r} cannot name a folder; name your agent with letters, digits and _ - . =")
    if len(name.encode()) > outputs.LONGEST_NAME:
        raise ValueError(f"{name!r} is too long to name a folder; keep it to {outputs.LONGEST_NAME} bytes")
    if name in _RESERVED or re.fullmatch(_OTHER_ROWS, name):
        raise ValueError(f"{name!r} is reserved for a built-in policy; give your agent another name")
    return name


def _with_settings(entrant: Entrant, changes: dict[str, Any], suite: "Suite", follow_slots: bool) -> Entrant:
    if entrant.is_ours:
        defaults = suite.learners[entrant.name].settings
        if follow_slots:
            defaults = defaults.for_slots(defaults.override(changes).slots)
        changes = asdict(defaults.override(changes))
    if missing := [name for name in entrant.required if name not in changes]:
        raise ValueError(
            f"{entrant.name} needs the setting {missing[0]!r}; give it a value or a default, "
            f"where {suite.usage}"
        )
    return replace(entrant, settings=entrant.settings | changes)


def _plain(default: Any) -> Any:
    """A default as plain numbers and strings, or sequences of them; None if it is anything else."""
    if isinstance(default, list | tuple):
        items = [_plain(item) for item in default]
        return None if None in items else items if isinstance(default, list) else tuple(items)
    return json.loads(json.dumps(default)) if isinstance(default, int | float | str) else None


def _like(default: Any, value: Any) -> Any:
    """A value in the form of a setting's default. Words such as False, inf or 64,64 can also be text."""
    if isinstance(default, list | tuple):
        if isinstance(value, str):
            try:
                value = ast.literal_eval(value)
            except (ValueError, SyntaxError, TypeError):
                value = [word.strip() for word in value.strip("[]() ").split(",") if word.strip()]
        items, first = value if isinstance(value, list | tuple) else [value], next(iter(default), "")
        return None if value is None else type(default)(_like(first, item) for item in items)
    if isinstance(value, str) and default is None:
        with suppress(ValueError, SyntaxError, TypeError):
            return ast.literal_eval(value)
    if isinstance(value, str) and isinstance(default, bool):
        return {"true": True, "false": False}.get(value.lower(), value)
    if isinstance(value, str) and isinstance(default, int | float):
        with suppress(ValueError):
            return float(value)
    return value
