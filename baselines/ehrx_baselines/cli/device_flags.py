"""Reading a device's trace: what `ehrx device`, `ehrx sweep` and `ehrx compare` share."""

import math
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

from ehrx_baselines.cli import console
from ehrx_baselines.cli.flags import panel_flag
from ehrx_baselines.cli.trace_flags import ReadingFlags, TraceFlags
from ehrx_baselines.studies import device_files
from ehrx_baselines.studies.device import TOLERANCE, Device, digest
from ehrx_gym import Link, checks, traces
from ehrx_gym.harvest import Harvest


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


def scaling(link: Path | None, given: dict[str, Any]) -> Device | None:
    """The device that gives a trace its scale: that of a link file which `ehrx device --trace` wrote."""
    device = device_files.recorded(link) if link else None
    if not (link and device and device.light and device.light.digest == digest(Link.load(link).harvest)):
        return None
    if fixed := [name for name in ("mean_harvest", "regimes", "quantity") if name in given]:
        raise ValueError(
            f"{link} has a device's own harvest; leave out --{fixed[0].replace('_', '-')}, "
            "or make another link with ehrx device"
        )
    return device


def warn_if_rescaled(link: Path | None, flags: TraceFlags, fitted: Harvest) -> None:
    """Say so where the harvest of a link file gives way to one whose mean nobody chose."""
    if (
        link
        and flags.mean_harvest == TraceFlags.mean_harvest
        and digest(Link.load(link).harvest) != digest(fitted)
    ):
        console.remark(
            f"warning: the harvest of {link} gives way to the trace, scaled to a mean of "
            f"{flags.mean_harvest:g} quanta; give --mean-harvest, or use ehrx device --trace"
        )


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
