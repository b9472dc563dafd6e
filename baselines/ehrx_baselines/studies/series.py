"""Ranges of values, and the series that a sweep and a frontier put side by side."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from decimal import Decimal
from itertools import product
from numbers import Real
from typing import Any

from ehrx_baselines import outputs
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import in_lower_case
from ehrx_gym import Link
from ehrx_gym.base import checks

LINK_PARAMETERS = [each.name for each in fields(LinkOptions) if each.name not in ("link", "harvest")]
_NEAR = Decimal("1e-9")  # a value within this share of a step from the end of its range is that end
_MOST_VALUES, _MOST_SERIES = 10_000, 24
_WORDS = {"snr_db": "SNR (dB)", "csi": "CSI", "harq": "HARQ"}
_ON_AXES = {
    "pdp": "PDP",
    "capacitor_farads": "capacitor",
    "min_throughput": "throughput floor (packets per slot)",
    "throughput": "throughput (packets per slot)",
    "channel_rate": "channel rate (bit/s/Hz)",
    "leak": "leak (quanta per slot)",
    "bad_run": "bad run (slots)",
}
_IN_QUANTA = ("battery_capacity", "sample_cost", "decode_cost", "feedback_cost", "harvest_amount")
_LABELS = {"protocol": "{}", "snr_db": "SNR {} dB"}


def settings(
    given: Iterable[tuple[str, Any]], link_options: LinkOptions, parameters: Sequence[str]
) -> list[Row]:
    """What sets each series apart: every combination of the `given` values, or one empty row without any."""
    listed = [("protocol", str(link_options.protocol))] if "," in (link_options.protocol or "") else []
    ranges: dict[str, list[Any]] = {}
    for key, text in [*listed, *given]:
        name = named("series", key, parameters)
        ranges[name] = list(dict.fromkeys([*ranges.get(name, ()), *values(name, text)]))
    if (count := math.prod(map(len, ranges.values()))) > _MOST_SERIES:
        raise ValueError(f"these are {count:,} series and a plot holds {_MOST_SERIES}; give fewer values")
    return [dict(zip(ranges, each, strict=True)) for each in product(*ranges.values())]


def named(role: str, text: str, parameters: Sequence[str]) -> str:
    """The one of `parameters` that `text` names. An error spells them as the flags are spelled."""
    spelled = [name.replace("_", "-") for name in parameters]
    return checks.choice(role, text.strip(" -").replace("_", "-"), spelled).replace("-", "_")


def warn_if_overridden(given: Row, varied: Iterable[str]) -> None:
    """Say which flags have no effect, because their values vary."""
    for name in varied:
        value = given.get(name)
        if value is not None and not (name == "protocol" and "," in value):
            warnings.warn(f"{name.replace('_', '-')} varies, so its flag's {value} is not used", stacklevel=1)


def options_at(link_options: LinkOptions, setting: Row) -> LinkOptions:
    """The options, with those in `setting` replaced."""
    changes = {name: value for name, value in setting.items() if name in LINK_PARAMETERS}
    if "channel" in changes:
        changes["channel"] = str(changes["channel"])
    return replace(link_options, **changes)


def recorded(series: Sequence[Row]) -> Row:
    """The series as an entry of a result's settings, if any were asked for."""
    return {"series": list(series)} if series[0] else {}


def values(parameter: str, given: Iterable[Any] | str) -> list[Any]:
    """The values of a sequence, of the text start:stop:step, or of text that lists them with commas."""
    if not isinstance(given, str):
        listed = [in_lower_case(parameter, each) for each in given] if isinstance(given, Iterable) else []
        if not listed:
            raise ValueError(f"the values of {parameter} must be a list of one or more, got {given!r}")
        if parameter == "harq":  # to an option, None means that it was not given
            listed = [each if isinstance(each, str) else str(outputs.plain(each)).lower() for each in listed]
        if not all(isinstance(each, str | Real) for each in listed):
            raise ValueError(f"each value of {parameter} must be a number or a word, got {given!r}")
        return list(outputs.plain(listed))
    text = in_lower_case(parameter, given.strip())
    if ":" not in text:
        return [_plain(item.strip()) for item in text.split(",") if item.strip()] or [text]
    try:
        start, stop, step = map(Decimal, text.split(":"))  # in binary, 0.3 - 3 * 0.1 is below 0
        count = math.floor((stop - start) / step + _NEAR) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 1 <= count <= _MOST_VALUES:
        raise ValueError(
            f"a range is start:stop:step with 1 to {_MOST_VALUES:,} values, such as 0.1:1:0.05, got {text!r}"
        )
    exact = (start + index * step for index in range(count))
    return [_plain(f"{float(stop if abs((stop - each) / step) < _NEAR else each):.15g}") for each in exact]


def words(parameter: str) -> str:
    """A parameter's name in a sentence."""
    return _WORDS.get(parameter, parameter.replace("_", " "))


def on_axis(name: str) -> str:
    """A parameter or a metric, with its unit."""
    return _ON_AXES.get(name, words(name) + (" (quanta)" if name in _IN_QUANTA else ""))


def label(setting: Row) -> str:
    """The name of a series."""
    texts = {name: value if isinstance(value, str) else f"{value:g}" for name, value in setting.items()}
    return ", ".join(_LABELS.get(name, f"{words(name)} {{}}").format(text) for name, text in texts.items())


def title(varied: Iterable[str], link: Link) -> str:
    """The link, and which of its parameters vary."""
    names = " and ".join(map(words, varied))
    return f"{names} varied from: {link_line(link)}" if names else link_line(link)


def _plain(text: str) -> Any:
    try:
        return int(text) if text.removeprefix("-").isdecimal() else float(text)
    except ValueError:
        return text
