"""Flags that several commands share."""

import ast
import functools
import inspect
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import Field, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from ehrx_baselines.studies.options import Help, without_none
from ehrx_baselines.wording import flag

SOURCES = "A policy file, or myopic, random, thresholds or optimal."
PolicySource = Annotated[str, typer.Argument(help=SOURCES)]
PolicyPenalty = Annotated[float | None, typer.Option(help="The penalty of optimal or thresholds (5).")]
TraceFile = Annotated[
    Path,
    typer.Argument(
        help="Readings as text, a workbook, JSON, MATLAB or EPW; may be packed.", show_default=False
    ),
]
LinkOut = Annotated[
    Path | None, typer.Option(help="The link's .toml file (link.toml), or a folder.", show_default=False)
]
Series = Annotated[
    list[str] | None,
    typer.Option(
        help="One series for each value, as in protocol=adaptive,no_feedback or snr-db=-3:3:3; repeatable.",
        show_default=False,
    ),
]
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
            field.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_annotation(field)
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


def overrides(assignments: Sequence[str] | None, slots: int | None = None) -> dict[str, Any]:
    """The settings that --set and --slots give."""
    result: dict[str, Any] = without_none(slots=slots)
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"--set takes setting=value, such as gamma=0.99, got {assignment!r}")
        result[key.strip()] = _setting(text)
    return result


def series(items: Sequence[str] | None) -> list[tuple[str, str]]:
    """The parameter and the values of each --series."""
    parts = [item.partition("=") for item in items or ()]
    for key, equals, _ in parts:
        if not equals:
            raise ValueError(f"--series takes flag=values, such as max-attempts=2,4,8, got {key!r}")
    return [(key, values) for key, _, values in parts]


def of_trace(text: str, *names: str) -> Any:
    """A flag that the help lists among those of the trace."""
    return _option(Help("Trace", text), *names)


def _option(listed: Help, *names: str) -> Any:
    return typer.Option(
        *names, help=listed.text, rich_help_panel=listed.panel, hidden=not listed.text, show_default=False
    )


def _annotation(field: Field[Any]) -> Any:
    kind, listed = get_args(field.type)
    name = flag(field.name)
    if kind == bool | None:  # a switch that a file has set must be able to go off
        name += f"/{flag(f'no_{field.name}')}"
    return Annotated[kind, _option(listed, name)]


def _setting(text: str) -> Any:
    """JSON, or numbers as Python writes them (1_000, .5), or else the text as it is."""
    with suppress(ValueError):
        return json.loads(text)
    with suppress(ValueError, SyntaxError, TypeError):
        value = ast.literal_eval(text)
        if type(value) in (int, float, list):
            return json.loads(json.dumps(value))
    return float(text) if text.replace(".", "", 1).isdecimal() else text
