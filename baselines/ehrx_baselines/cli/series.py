"""Ranges of values, and the series that `ehrx sweep` and `ehrx frontier` put side by side."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from itertools import product
from typing import Annotated, Any

import typer

from ehrx_baselines.cli import console, flags
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.scoring import Row
from ehrx_gym import Link, checks

LINK_PARAMETERS = [each.name for each in fields(LinkFlags) if each.name not in ("link", "harvest")]
_MOST_VALUES, _MOST_SERIES = 10_000, 24

Series = Annotated[
    list[str] | None,
    typer.Option(
        help="One series for each value, as in protocol=adaptive,no_feedback or snr-db=-3:3:3; repeatable.",
        show_default=False,
    ),
]


def settings(given: Sequence[str] | None, link_flags: LinkFlags, parameters: Sequence[str]) -> list[Row]:
    """What sets each series apart: every combination of the --series, or one empty row without any."""
    listed = [f"protocol={link_flags.protocol}"] if "," in (link_flags.protocol or "") else []
    ranges: dict[str, list[Any]] = {}
    for item in [*listed, *(given or ())]:
        key, equals, text = item.partition("=")
        if not equals:
            raise ValueError(f"--series takes flag=values, such as max-attempts=2,4,8, got {item!r}")
        name = named("series", key, parameters)
        ranges[name] = list(dict.fromkeys([*ranges.get(name, ()), *values(text)]))
    if (count := math.prod(map(len, ranges.values()))) > _MOST_SERIES:
        raise ValueError(f"these are {count:,} series and a plot holds {_MOST_SERIES}; give fewer values")
    return [dict(zip(ranges, each, strict=True)) for each in product(*ranges.values())]


def named(role: str, text: str, parameters: Sequence[str]) -> str:
    """The one of `parameters` that `text` names. An error spells them as the flags are spelled."""
    spelled = [name.replace("_", "-") for name in parameters]
    return checks.choice(role, text.strip(" -").replace("_", "-"), spelled).replace("-", "_")


def warn_if_overridden(link_flags: LinkFlags, varied: Iterable[str]) -> None:
    """Say which flags have no effect, because their values vary."""
    for name in varied:
        value = getattr(link_flags, name, None)
        if value is not None and not (name == "protocol" and "," in value):
            console.remark(f"warning: {name.replace('_', '-')} varies, so its flag's {value} is not used")


def link_at(link_flags: LinkFlags, setting: Row) -> Link:
    """The link of the flags, with those in `setting` replaced."""
    changes = {name: value for name, value in setting.items() if name in LINK_PARAMETERS}
    if "channel" in changes:
        changes["channel"] = str(changes["channel"])
    return replace(link_flags, **changes).build()


def recorded(series: Sequence[Row]) -> Row:
    """The series as an entry of a result's settings, if any were asked for."""
    return {"series": list(series)} if series[0] else {}


def values(text: str) -> list[Any]:
    """The values of start:stop:step, or of a list."""
    text = text.strip()
    if ":" not in text:
        return [_plain(item) for item in flags.names([text]) or [text]]
    try:
        start, stop, step = map(float, text.split(":"))
        count = math.floor((stop - start) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 1 <= count <= _MOST_VALUES:
        raise ValueError(
            f"a range is start:stop:step with 1 to {_MOST_VALUES:,} values, such as 0.1:1:0.05, got {text!r}"
        )
    return [_plain(f"{start + index * step:.12g}") for index in range(count)]


def _plain(text: str) -> Any:
    try:
        return int(text) if text.removeprefix("-").isdecimal() else float(text)
    except ValueError:
        return text
