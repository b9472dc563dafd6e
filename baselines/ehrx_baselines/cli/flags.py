"""Flags that several commands share."""

import ast
import functools
import inspect
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import Field, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from ehrx_baselines.studies.options import without_none
from ehrx_baselines.wording import flag

SOURCES = (
    "A policy file, or a built-in policy: myopic (samples and acknowledges whenever it can), random, "
    "thresholds (the best threshold policy) or optimal."
)
PENALTY = "The drop penalty: a slot's reward is decoded − penalty · dropped."
FLOOR = "The throughput floor, in decoded packets per slot."
TRACE_FORMATS = "Text such as CSV, an Excel workbook, JSON, MATLAB or EnergyPlus weather (EPW)"

PolicySource = Annotated[str, typer.Argument(help=SOURCES)]
PolicyPenalty = Annotated[
    float | None, typer.Option(help=f"{PENALTY} Only for the policies optimal and thresholds. Default: 5.")
]
PolicyFloor = Annotated[
    float | None,
    typer.Option(
        help=f"{FLOOR} The policies optimal and thresholds then have the least packet drop probability "
        "(PDP) at this throughput or more. Default: no floor."
    ),
]
TraceFile = Annotated[
    Path,
    typer.Argument(
        help=f"The file of readings. {TRACE_FORMATS}; it may be compressed with gzip, bzip2, xz or zip.",
        show_default=False,
    ),
]
LinkOut = Annotated[
    Path | None,
    typer.Option(
        help="The .toml link file to write, or a folder for link.toml. Default: link.toml.",
        show_default=False,
    ),
]
Series = Annotated[
    list[str] | None,
    typer.Option(
        help="FLAG=VALUES gives one curve for each value, as in max-attempts=2,4 or snr-db=-3:3:3 "
        "(start:stop:step, with the stop included). FLAG is any link flag but link and harvest, and in a "
        "sweep also min-throughput. Repeat it for every combination, up to 24. A list in --protocol is "
        "short for a series. Default: one curve.",
        show_default=False,
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON value, in place of text.")]
Out = Annotated[
    Path,
    typer.Option(
        help="The folder to write in. An earlier file that differs is kept, with the date in its name."
    ),
]
FigureOut = Annotated[
    Path,
    typer.Option(
        help="The folder to write in, or the figure's file as .png, .pdf or .svg. The other files then go in "
        "a folder of its name without the suffix. An earlier file that differs, and that --out does not "
        "name, is kept with the date in its name."
    ),
]
WarmUp = Annotated[
    bool,
    typer.Option(
        "--warm-up",
        help="Take the trace to repeat, and start each replay with the charge on which that settles. "
        "Default: start with an empty battery.",
        rich_help_panel="Trace",
    ),
]
Penalty = Annotated[float, typer.Option(help=PENALTY)]
Floor = Annotated[
    float | None,
    typer.Option(
        help=f"{FLOOR} The goal is then the least packet drop probability (PDP) at this throughput or more, "
        "in place of the highest reward. Default: no floor."
    ),
]
Seed = Annotated[
    int, typer.Option(min=0, max=2**31, help="The random seed. The same seed gives the same result.")
]
Slots = Annotated[
    int | None,
    typer.Option(help="How many slots (environment steps) to train for. Default: the agent's own number."),
]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1, help="How many worker processes to use, each with one thread. Default: one per core."
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        help="Change a setting of every agent that has it, as in gamma=0.99, or of one, as in dqn.width=128. "
        "The settings of your own function are its further parameters. A value is read in the form of "
        "the default, so hidden=64,64 can give a list. Repeatable.",
    ),
]


def option(text: str, *names: str, default: Any = None, **settings: Any) -> Any:
    """The default of a command's parameter, which makes it a flag with this help."""
    return typer.Option(default, *names, help=text, **settings)


def agents(text: str) -> Any:
    """The flag that names agents. `text` says which of ours there are."""
    own = "An agent by name, or your own as file.py:function or module:function."
    return option(f"{own} Repeat it, or list several with commas. {text}", "--agent", "--agents")


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass parameter of `command` as the flags that are its fields."""
    signature = inspect.signature(command)
    groups: dict[str, Any] = {
        name: parameter.annotation
        for name, parameter in signature.parameters.items()
        if is_dataclass(parameter.annotation)
    }
    parameters = [parameter for name, parameter in signature.parameters.items() if name not in groups]
    parameters += [_parameter(field) for group in groups.values() for field in fields(group)]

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


def listed(text: str, *names: str, panel: str = "Trace", default: Any = None) -> Any:
    """A flag that the help lists under a heading. One without a text is hidden."""
    return option(text, *names, default=default, rich_help_panel=panel, hidden=not text, show_default=False)


def _parameter(field: Field[Any]) -> inspect.Parameter:
    name = flag(field.name)
    if field.type == bool | None:  # a switch that a file has set must be able to go off
        name += f"/{flag(f'no_{field.name}')}"
    default = listed(field.metadata["text"], name, panel=field.metadata["panel"])
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=field.type
    )


def _setting(text: str) -> Any:
    """JSON, or numbers as Python writes them (1_000, .5), or else the text as it is."""
    with suppress(ValueError):
        return json.loads(text)
    with suppress(ValueError, SyntaxError, TypeError):
        value = ast.literal_eval(text)
        if type(value) in (int, float, list):
            return json.loads(json.dumps(value))
    return float(text) if text.replace(".", "", 1).isdecimal() else text
