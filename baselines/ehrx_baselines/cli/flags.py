"""Flags that several commands share."""

import functools
import inspect
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from ehrx_gym import Bernoulli, Link, traces
from ehrx_gym import channel as channels
from ehrx_gym.link import as_link


def _flag(panel: str, help_text: str) -> Any:
    return typer.Option(help=help_text, rich_help_panel=panel, show_default=False)


_link, _trace = functools.partial(_flag, "Link"), functools.partial(_flag, "Trace")

Json = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]
Out = Annotated[Path, typer.Option(help="The folder for the files.")]
Penalty = Annotated[float, typer.Option(help="The reward is decoded − penalty · dropped.")]
Floor = Annotated[float | None, typer.Option(help="Seek the least PDP at this throughput or more.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31, help="The same seed gives the same result.")]
Slots = Annotated[int | None, typer.Option(help="Slots of experience, in place of each agent's own number.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", help="Override a setting, as in gamma=0.99 or dqn.width=128; repeatable."),
]
Agents = Annotated[
    list[str] | None,
    typer.Option("--agent", "--agents", help="Agents by name, or your own as file.py:function; repeatable."),
]


@dataclass(frozen=True)
class LinkFlags:
    """A link file, and the flags that override it or the default link."""

    link: Annotated[Path | None, _link("A TOML link file; the other flags override it.")] = None
    protocol: Annotated[str | None, _link("adaptive (default), non_adaptive or no_feedback.")] = None
    max_attempts: Annotated[int | None, _link("K, the slots that a packet stays on the air (4).")] = None
    battery_capacity: Annotated[int | None, _link("B, in energy quanta (15).")] = None
    sample_cost: Annotated[int | None, _link("Quanta per sample (3).")] = None
    decode_cost: Annotated[int | None, _link("Quanta per decode (3).")] = None
    feedback_cost: Annotated[int | None, _link("Quanta per ACK (1).")] = None
    harvest_rate: Annotated[float | None, _link("The chance of a harvest in a slot (0.6).")] = None
    harvest_amount: Annotated[int | None, _link("Quanta per harvest (6).")] = None
    harvest: Annotated[str | None, _link("Any i.i.d. law, as in 0:0.3,2:0.5,9:0.2.")] = None
    channel: Annotated[
        str | None, _link("rayleigh (default), rician, nakagami, or the decode probability.")
    ] = None
    channel_rate: Annotated[float | None, _link("R, in bit/s/Hz (0.5).")] = None
    tx_power: Annotated[float | None, _link("Transmit power over unit noise (1).")] = None
    k_factor: Annotated[float | None, _link("The Rician factor, linear (1).")] = None
    nakagami_m: Annotated[float | None, _link("The Nakagami shape (1).")] = None

    @property
    def given(self) -> bool:
        """Whether any of the flags was used."""
        return self != LinkFlags()

    def refuse_harvest(self) -> None:
        """Raise if a flag describes the harvest, for a command that takes it from a trace."""
        if _given(law=self.harvest, rate=self.harvest_rate, amount=self.harvest_amount):
            raise ValueError(
                "the trace gives the harvest; leave out the --harvest flags, and use --mean-harvest"
            )

    def build(self, base: Link | None = None) -> Link:
        """The link that the flags describe, starting from the file, `base` or the default."""
        start = as_link(self.link or base)
        names = (
            "protocol",
            "max_attempts",
            "battery_capacity",
            "sample_cost",
            "decode_cost",
            "feedback_cost",
        )
        changes = _given(**{name: getattr(self, name) for name in names})
        return as_link(start, **changes, harvest=self._harvest(start), channel=self._channel(start))

    def _harvest(self, start: Link) -> Any:
        changes = _given(rate=self.harvest_rate, amount=self.harvest_amount)
        if self.harvest is not None:
            if changes:
                raise ValueError("give either --harvest, or --harvest-rate and --harvest-amount")
            return _parse_law(self.harvest)
        if isinstance(start.harvest, Bernoulli):
            return vars(start.harvest) | changes
        if len(changes) == 1:
            raise ValueError(
                "this link's harvest is not Bernoulli; give both --harvest-rate and --harvest-amount"
            )
        return changes or start.harvest

    def _channel(self, start: Link) -> Any:
        changes = _given(
            rate=self.channel_rate, tx_power=self.tx_power, k_factor=self.k_factor, m=self.nakagami_m
        )
        law = channels.describe(start.channel)
        name = self.channel or ("rician" if "k_factor" in changes else "nakagami" if "m" in changes else None)
        if name is not None:
            try:
                law = float(name)
            except ValueError:
                kept = law if isinstance(law, dict) else {}
                same = kept.get("fading") == name
                law = {key: kept[key] for key in kept if same or key in ("rate", "tx_power")} | {
                    "fading": name
                }
        if changes and not isinstance(law, dict):
            raise ValueError("a plain decode probability takes no fading settings; use --channel rayleigh")
        return law | changes if isinstance(law, dict) else law


@dataclass(frozen=True)
class TraceFlags:
    """How a trace is read and fitted."""

    column: Annotated[str | None, _trace("The column's name, or its number from 0.")] = None
    missing: Annotated[str, _trace("Missing readings: raise (default), zero, hold or drop.")] = "raise"
    mean_harvest: Annotated[float, _trace("Scale the readings to this mean, in quanta per slot (3.6).")] = 3.6
    regimes: Annotated[int, _trace("Regimes of the chain (4); 1 fits an i.i.d. law.")] = 4
    slots_per_reading: Annotated[int, _trace("How many slots one reading lasts (1).")] = 1
    quantity: Annotated[str, _trace("power (default), or voltage, which is squared.")] = "power"
    decimal: Annotated[str | None, _trace("The decimal mark, . or , where the file leaves it open.")] = None
    encoding: Annotated[str | None, _trace("The file's encoding, where the detected one is wrong.")] = None

    def read(self, path: Path) -> traces.Trace:
        """The trace in the file."""
        column = int(self.column) if self.column and self.column.isdecimal() else self.column
        return traces.inspect_trace(path, column, self.missing, decimal=self.decimal, encoding=self.encoding)

    @property
    def fitting(self) -> dict[str, Any]:
        """The keywords of `traces.fit_harvest`."""
        return {
            name: getattr(self, name) for name in ("mean_harvest", "regimes", "slots_per_reading", "quantity")
        }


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
    result: dict[str, Any] = _given(slots=slots)
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"--set takes setting=value, such as gamma=0.99, got {assignment!r}")
        try:
            result[key.strip()] = json.loads(text.replace("_", ""))
        except ValueError:
            result[key.strip()] = float(text) if text.replace(".", "", 1).isdecimal() else text
    return result


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _parse_law(text: str) -> dict[float, float]:
    try:
        entries = [entry.replace("=", ":").split(":") for entry in text.strip("{} ").split(",")]
        law = {float(amount.strip(" \"'")): float(chance) for amount, chance in entries}
    except ValueError:
        raise ValueError(
            f"--harvest takes amount:probability pairs, such as 0:0.4,6:0.6, got {text!r}"
        ) from None
    if len(law) < len(entries):
        raise ValueError(f"an amount is given twice in --harvest {text}; merge the entries")
    return law
