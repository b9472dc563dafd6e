"""How to hand the action mask to a function or a torch module, as far as its parameters tell."""

import re
from collections.abc import Callable, Iterable
from inspect import Parameter, signature
from typing import Any, TypeAlias, TypeVar

Call: TypeAlias = Callable[[Any, Any], Any]  # of an agent, with an observation and its mask
_Way = TypeVar("_Way")

_ACTION_MASK = re.compile(r"(\w*(action|valid|legal)s?_)?masks?")  # and not one of padding or attention


def ways_to_call(agent: Any) -> list[Call]:
    """The calls that the agent may take, the likeliest first. One that asks for a mask always gets it."""
    others = _parameters(agent)[1:]
    for place, (name, default) in enumerate(others):
        meant = place == 0 or default is Parameter.empty or _ACTION_MASK.fullmatch(name)
        if "mask" in name and meant and not isinstance(default, bool):
            return [lambda observation, mask: agent(observation, **{name: mask}), agent]  # noqa: B023
    without: Call = lambda observation, _: agent(observation)  # noqa: E731
    return [agent, without] if others and others[0][1] is Parameter.empty else [without, agent]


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


def _parameters(agent: Any) -> list[tuple[str, Any]]:
    """The name and default of each named parameter, seen through compiled and wrapping modules."""
    function = agent.forward if hasattr(agent, "named_modules") else agent
    if schema := getattr(function, "schema", None):  # of TorchScript, which lists a method's `self` too
        listed = schema.arguments[hasattr(function, "owner") :]
        return [
            (each.name, each.default_value if each.has_default_value() else Parameter.empty)
            for each in listed
        ]
    try:
        parameters = signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    if not named and function is not agent and len(inner := list(agent.children())) == 1:
        return _parameters(inner[0])
    return [(each.name, each.default) for each in named]
