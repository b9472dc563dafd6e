"""Flags that several commands share."""

import ast
import functools
import inspect
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer


def panel_flag(panel: str, help_text: str) -> Any:
    """A flag that the help lists under the heading `panel`."""
    return typer.Option(help=help_text, rich_help_panel=panel, show_default=False)


Json = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]
Out = Annotated[Path, typer.Option(help="The folder for the files.")]
Penalty = Annotated[float, typer.Option(help="The reward is decoded − penalty · dropped.")]
Floor = Annotated[float | None, typer.Option(help="Seek the least PDP at this throughput or more.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31, help="The same seed gives the same result.")]
Slots = Annotated[int | None, typer.Option(help="Slots of experience, in place of each agent's own number.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Worker processes; one per core by default.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", help="Override a setting, as in gamma=0.99 or dqn.width=128; repeatable."),
]
Agents = Annotated[
    list[str] | None,
    typer.Option("--agent", "--agents", help="Agents by name, or your own as file.py:function; repeatable."),
]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass parameter of `command` as the flags that are its fields."""
    signature = inspect.signature(command)
    groups: dict[str, Any] = {
        name: parameter.annotation
        for name, parameter in signature.parameters.items()
        if is_dataclass(parameter.annotation)
    }
    parameters = [parameter for name, parameter in signature.parameters.items() if name not in groups]
    parameters += [
        inspect.Parameter(
            field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=field.type
        )
        for group in groups.values()
        for field in fields(group)
    ]

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        built = {
            name: group(**{each.name: values.pop(each.name) for each in fields(group)})
            for name, group in groups.items()
        }
        command(**values, **built)

    flat.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def names(given: Sequence[str] | None) -> list[str]:
    """The items of a repeatable flag, each of which may list several with commas."""
    return [name.strip() for item in given or () for name in item.split(",") if name.strip()]


def overrides(assignments: Sequence[str] | None, slots: int | None) -> dict[str, Any]:
    """The settings that --set and --slots give."""
    result: dict[str, Any] = without_none(slots=slots)
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"--set takes setting=value, such as gamma=0.99, got {assignment!r}")
        result[key.strip()] = _setting(text)
    return result


def without_none(**values: Any) -> dict[str, Any]:
    """The values of the flags that were given."""
    return {name: value for name, value in values.items() if value is not None}


def _setting(text: str) -> Any:
    """JSON, or numbers as Python writes them (1_000, .5), or else the text as it is."""
    with suppress(ValueError):
        return json.loads(text)
    with suppress(ValueError, SyntaxError, TypeError):
        value = ast.literal_eval(text)
        if type(value) in (int, float, list):
            return json.loads(json.dumps(value))
    return float(text) if text.replace(".", "", 1).isdecimal() else text
