"""How a trace is read and fitted: the options that were given, over a device's, over the defaults."""

import functools
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import ehrx_gym
from ehrx_baselines.studies.device import TOLERANCE, Device, digest
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import Options, described
from ehrx_baselines.studies.other_traces import read_like
from ehrx_baselines.wording import counted, option
from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Floats
from ehrx_gym.harvest import Harvest

if TYPE_CHECKING:  # the reader loads pandas, which the commands' help must not wait for
    from ehrx_gym.traces import Fit, Trace

_trace = functools.partial(described, "Trace")
_READING = {"column": None, "missing": "raise", "where": None, "every": None, "signed": False}
_READING |= {"cumulative": False, "decimal": None, "encoding": None, "time": None, "step": None}
_FITTING = {"mean_harvest": 3.6, "regimes": 4, "slots_per_reading": 1, "quantity": "power"}
_FATES = {"zero": " set to 0", "hold": " filled from the reading before", "drop": " dropped", "raise": ""}


@dataclass(frozen=True)
class ReadingOptions(Options):
    """How a trace is read."""

    column: str | None = _trace(
        "The column of readings: its name, in any letter case and with or without its unit, or its "
        "number from 0. Default: the only column that holds readings."
    )
    missing: str | None = _trace(
        "What to do with a missing reading: raise (stop with an error), zero, hold (repeat the reading "
        "before) or drop. With zero and hold, time steps that have no row are filled too. Default: raise."
    )
    where: list[str] | None = _trace(
        "Keep only the rows with this value in a column, as in node=3. part=NAME chooses a sheet or a "
        "member of an archive. Repeatable. Default: all rows."
    )
    every: str | None = _trace(
        "Average the readings over intervals of this length, as in 1min. Use it for uneven timestamps. "
        "Default: no averaging."
    )
    time: list[str] | None = _trace(
        "The column of the timestamps, or several columns from the year down, as in date,hour, or none. "
        "Default: detected."
    )
    step: str | None = _trace(
        "The time from one reading to the next, as in 100ms. If --time names a column of plain numbers, "
        "this is their unit. Default: from the timestamps."
    )
    signed: bool | None = _trace(
        "Keep negative readings, which otherwise become 0. Default: only for voltages and radio logs."
    )
    cumulative: bool | None = _trace(
        "The column is a running total, so take its rise in each step. Default: off."
    )
    decimal: str | None = _trace(
        "The decimal mark, a point or a comma, for numbers such as 1,234 that can be read both ways. "
        "Default: detected."
    )
    encoding: str | None = _trace("The file's text encoding, as in cp1252. Default: detected.")

    @classmethod
    def of(cls, given: "Self | Mapping[str, Any] | None") -> Self:
        """The options in a dict."""
        if given is None or isinstance(given, Mapping):
            checks.known_names("trace option", given or {}, (each.name for each in fields(cls)))
            return cls(**given or {})
        return given

    @property
    def defaults(self) -> dict[str, Any]:
        """What each option of the group is when nothing sets it."""
        return {name: value for name, value in (_READING | _FITTING).items() if name in vars(self)}

    def require_trace(self, path: object) -> None:
        """Refuse options that have no trace to act on."""
        if path is None and self.given:
            raise ValueError(f"{option(next(iter(self.given)))} needs {option('trace')}")


@dataclass(frozen=True)
class LightOptions(ReadingOptions):
    """How a trace is read and fitted, where a device gives its scale."""

    regimes: int | None = _trace(
        "How many regimes (ranges of readings) the fitted Markov harvest has. With 1, each slot's "
        "harvest is independent. Default: 4."
    )
    slots_per_reading: int | None = _trace(
        "How many slots one reading lasts. Default: 1, or for a device, what the timestamps give."
    )


@dataclass(frozen=True)
class TraceOptions(LightOptions):
    """How a trace of a harvest is read and fitted."""

    mean_harvest: float | None = _trace(
        "Scale the readings to this mean, in quanta per slot. Default: 3.6. In compare and sweep, a link "
        "from ehrx device --trace keeps its own scale."
    )
    quantity: str | None = _trace(
        "What the readings measure: power, or voltage, which is squared to give power. Default: power."
    )


@dataclass(frozen=True)
class Reading:
    """A trace that was read.

    Attributes:
        chosen: the options that the user or the device set. They read the trace again.
        settings: every option, as it was applied.
        device: the device that gives the readings their scale, if one does.
    """

    path: Path
    trace: "Trace"
    chosen: dict[str, Any]
    settings: dict[str, Any]
    device: Device | None

    def fitting(self, readings: Floats) -> dict[str, Any]:
        """The keywords of `traces.fit_harvest` for some of the readings."""
        scale = {"mean_harvest": self.device.mean_harvest(readings)} if self.device else {}
        return {name: self.settings[name] for name in _FITTING if name in self.settings} | scale

    def fit(self, readings: Floats, link_options: LinkOptions | None = None) -> "Fit":
        """The harvest of some of the readings, which is to replace that of `link_options`."""
        fit = ehrx_gym.traces.fit_harvest(readings, **self.fitting(readings))
        if link_options and link_options.link and not (self.device or "mean_harvest" in self.chosen):
            _warn_if_rescaled(link_options, fit.harvest)
        return fit

    def description(self, fate: str | None = None) -> str:
        """What was read, and what was done to it. `fate` is that of the missing readings, if unusual."""
        read = self.trace
        name = f" {read.name!r}" if read.name else ""
        clipped = "" if read.values.min() < 0 else f"{read.clipped:,} negative clipped to 0; "
        skipped = counted(read.skipped, "other line")
        facts = {
            f"one reading every {read.step or 0:g} s": read.step,
            "no even step found, so the rows are taken as evenly spaced": not read.step,
            f"{read.absent:,} steps have no row": read.absent,
            f"{read.repeated:,} repeated rows dropped": read.repeated,
            "newest first, so reversed": read.reversed,
        }
        return (
            f"Read {len(read.values):,} rows of column {read.column}{name} from {self.path.name}, "
            f"lines {read.first_line:,} to {read.last_line:,}: mean {read.values.mean():.9g}; "
            f"{clipped}{read.missing:,} missing{fate or _FATES[self.settings['missing']]}.\n"
            f"Time: {'; '.join(fact for fact, holds in facts.items() if holds)}."
            + (f"\nSkipped {skipped}, such as titles or events." if read.skipped else "")
        )


def read(path: Path, options: ReadingOptions, device: Device | None = None, packets: bool = False) -> Reading:
    """Read a trace. For a device, the timestamps tell how many slots a reading lasts.

    Where that is far from a whole number, the means over the next whole number of slots are taken.
    """
    if device and device.harvester is None:
        raise ValueError(
            '--trace needs the power for each unit of a reading; add a line such as harvester = "0.23 uW"'
        )

    def with_options(chosen: dict[str, Any]) -> "Trace":
        signed = {"signed": chosen.get("quantity") == "voltage"}
        return _inspect(path, options.defaults | signed | chosen, packets)

    if device and device.light:
        chosen, trace = read_like(device.light, path, options.given, with_options)
    else:
        chosen, trace = options.given, with_options(options.given)
    if device:
        checks.known_names("flag for a device's trace", chosen, (each.name for each in fields(LightOptions)))
    settings = options.defaults | chosen
    if device and "slots_per_reading" not in chosen:
        if trace.step is None:
            raise ValueError(
                f"{path} shows no even time step; "
                "give --every 1min if it has timestamps, or --step or --slots-per-reading"
            )
        slots = trace.step / device.slot
        settings["slots_per_reading"] = round(slots)
        if abs(round(slots) / slots - 1) > TOLERANCE:
            settings["slots_per_reading"] = math.ceil(slots)
            trace = _inspect(path, settings | {"every": f"{math.ceil(slots) * device.slot:.12g}s"})
    return Reading(path, trace, chosen, settings, device)


def read_for_link(path: Path, options: TraceOptions, link_options: LinkOptions, refits: bool) -> Reading:
    """Read a trace that gives a link its harvest. A link from `ehrx device --trace` keeps its scale.

    Unless the experiment `refits` the harvest, such a link keeps its regimes too.
    """
    link_options.refuse_harvest()
    device = link_options.device
    if not (device and device.light and device.light.digest == digest(link_options.stored_harvest)):
        return read(path, options)
    fixed = {"mean_harvest": None, "quantity": "power"} | (
        {} if refits else {"regimes": len(device.edges) + 1}
    )
    for name, value in fixed.items():
        if options.given.get(name, value) != value:
            raise ValueError(
                f"{link_options.link} has a device's own harvest; leave out {option(name)}, "
                "or make another link with ehrx device"
            )
    return read(path, replace(options, quantity=None), device)


def _warn_if_rescaled(link_options: LinkOptions, fitted: Harvest) -> None:
    """Say so where the harvest of a link gives way to one whose mean nobody chose."""
    with suppress(ValueError):  # a harvest that is replaced need not be valid
        if digest(link_options.stored_harvest) != digest(fitted):
            warnings.warn(
                f"the harvest of {link_options.file or 'the link'} is replaced by the trace, scaled to a "
                f"mean of {_FITTING['mean_harvest']:g} quanta; give {option('mean_harvest')}, "
                "or use ehrx device --trace",
                stacklevel=1,
            )


def _inspect(path: Path, settings: dict[str, Any], packets: bool = False) -> "Trace":
    keywords = {name: settings[name] for name in _READING}
    if isinstance(keywords["column"], str) and keywords["column"].isdecimal():
        keywords["column"] = int(keywords["column"])
    if isinstance(items := settings["where"], list):
        pairs = [item.partition("=") for item in items]
        keywords["where"] = {key.strip(): value for key, equals, value in pairs if equals}
        if len(keywords["where"]) < len(pairs):
            raise ValueError(f"--where takes column=value once for each column, as in node=3, got {items}")
    return ehrx_gym.traces.inspect_trace(path, packets=packets, **keywords)
