"""How to hand the action mask to a function or a torch module, as far as its parameters tell."""

import re
import warnings
from collections.abc import Callable, Iterable
from inspect import Parameter, signature
from typing import Any, TypeAlias, TypeVar

Call: TypeAlias = Callable[[Any, Any], Any]  # of an agent, with an observation and its mask
_Way = TypeVar("_Way")
_EMPTY = Parameter.empty  # the default of a parameter that has none

_ACTION_MASK = re.compile(r"(\w*(action|valid|legal)s?_)?masks?")  # and not one of padding or attention
_OPPOSITE = re.compile("invalid|illegal|infeasible|unavail|forbid")
_MEMORY = re.compile(r"hx?|hidden(_states?)?|(rnn|gru|lstm)_\w+")


def ways_to_call(agent: Any) -> list[Call]:
    """The calls that the agent may take, the likeliest first. One that asks for a mask always gets it."""
    others = _parameters(agent)[1:]
    for each in others:
        if each.default is None and _MEMORY.fullmatch(each.name):
            advice = "if that is its memory, measure it with wrappers.RegretMeter"
            warnings.warn(f"the agent is given no {each.name}; {advice}", RuntimeWarning, stacklevel=5)
    for each in others:
        name, needed, opposite = each.name, each.default is _EMPTY, _OPPOSITE.search(each.name)
        second = each is others[0] and each.kind is not each.KEYWORD_ONLY
        if needed and opposite:
            advice = f"if its {name} marks the others, score a function that gives it ~mask"
            warnings.warn(f"the agent is given the feasible actions; {advice}", RuntimeWarning, stacklevel=5)
        meant = needed or ((second or _ACTION_MASK.fullmatch(name)) and not opposite)
        if "mask" in name and meant and not isinstance(each.default, int | float | str):
            return [lambda observation, mask: agent(observation, **{name: mask}), agent]  # noqa: B023
    without: Call = lambda observation, _: agent(observation)  # noqa: E731
    return [agent, without] if others and others[0].default is _EMPTY else [without, agent]


def first_to_run(ways: Iterable[_Way], run: Callable[[_Way], object], unfit: type[Exception]) -> _Way:
    """The first way for which `run` does not raise `unfit`. If there is none, the first error is raised."""
    errors = []
    for way in ways:
        try:
            run(way)
        except unfit as error:
            errors.append(error)
        else:
            return way
    raise errors[0]


def _parameters(agent: Any) -> list[Parameter]:
    """The named parameters, seen through compiled and wrapping modules."""
    function = agent.forward if hasattr(agent, "named_modules") else agent
    if schema := getattr(function, "schema", None):  # of TorchScript, which lists a method's `self` too
        listed = schema.arguments[hasattr(function, "owner") :]
        defaults = {each.name: each.default_value if each.has_default_value() else _EMPTY for each in listed}
        return [Parameter(name, Parameter.POSITIONAL_ONLY, default=each) for name, each in defaults.items()]
    try:
        parameters = signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    if not named and function is not agent and len(inner := list(agent.children())) == 1:
        return _parameters(inner[0])
    return named
