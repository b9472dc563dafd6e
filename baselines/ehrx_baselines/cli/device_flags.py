"""Reading a device's trace: what `ehrx device` and `ehrx sweep` share."""

import math
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

from ehrx_baselines.cli.flags import panel_flag
from ehrx_baselines.cli.trace_flags import ReadingFlags
from ehrx_baselines.studies.device import TOLERANCE, Device
from ehrx_gym import checks, traces


@dataclass(frozen=True)
class LightFlags(ReadingFlags):
    """How a trace is read and fitted, where a device gives its scale."""

    regimes: Annotated[int | None, panel_flag("Trace", "Regimes of the chain (4); 1 fits an i.i.d. law.")] = (
        None
    )
    slots_per_reading: Annotated[
        int | None, panel_flag("Trace", "How many slots one reading lasts, if the file has no time axis.")
    ] = None


@dataclass(frozen=True)
class Reading:
    """A trace in a device's slots. `flags` read it again."""

    trace: traces.Trace
    slots_per_reading: int
    flags: dict[str, Any]


def given_with(trace: Path | None, flags: ReadingFlags) -> dict[str, Any]:
    """The flags that are not at their defaults. Without a trace there must be none."""
    given = {
        each.name: value for each in fields(flags) if (value := getattr(flags, each.name)) != each.default
    }
    if given and trace is None:
        raise ValueError(f"--{next(iter(given)).replace('_', '-')} needs --trace")
    return given


def read(device: Device, path: Path, given: dict[str, Any]) -> Reading:
    """Read with the `given` flags, over those that the device remembers.

    Where a reading is far from a whole number of slots, the means over the next whole number are taken.
    """
    settings = (device.light.reading if device.light else {}) | given
    checks.known_names("flag for a device's trace", settings, (each.name for each in fields(LightFlags)))
    flags = LightFlags(**settings)
    trace = flags.read(path)
    if flags.slots_per_reading is not None:
        return Reading(trace, flags.slots_per_reading, settings)
    if trace.step is None:
        raise ValueError(
            f"{path} shows no even time step; give --every 1min if it has time stamps, or --slots-per-reading"
        )
    slots = trace.step / device.slot
    if abs(round(slots) / slots - 1) <= TOLERANCE:
        return Reading(trace, round(slots), settings)
    every = f"{math.ceil(slots) * device.slot:.12g}s"
    return Reading(replace(flags, every=every).read(path), math.ceil(slots), settings)
