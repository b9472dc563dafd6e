"""What `ehrx sweep` does for --trace and --max-pdp, and for a link that records its device."""

import textwrap
from collections.abc import Sequence
from dataclasses import asdict, replace
from decimal import ROUND_CEILING
from pathlib import Path
from typing import Any

from ehrx_baselines.cli import console, device_flags, fitting, tables
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.cli.trace_flags import TraceFlags
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies import sweeps, units
from ehrx_baselines.studies.device import Device
from ehrx_gym import Link, traces


def replay_of(
    path: Path | None, trace_flags: TraceFlags, link_flags: LinkFlags, case: Row, seed: int
) -> tuple[sweeps.Replay | None, Row]:
    """The replay and its settings. A device's link keeps its harvest; any other gets a fit to the trace."""
    given = device_flags.given_with(path, trace_flags)
    if path is None:
        return None, {}
    link_flags.refuse_harvest()
    if varied := [name for name in case if name.startswith("harvest")]:
        raise ValueError(f"the trace gives the harvest, so {varied[0]} cannot vary; leave out one of the two")
    if link_flags.link and (device := device_flags.scaling(link_flags.link, given)):
        reading = device_flags.read(device, path, given)
        read, settings = reading.trace, reading.flags | {"slots_per_reading": reading.slots_per_reading}
        fit = device.fit_like(read.values, Link.load(link_flags.link).harvest, reading.slots_per_reading)
        how = "at the device's own scale"
    else:
        read, settings = trace_flags.read(path), asdict(trace_flags)
        fit = traces.fit_harvest(read.values, **trace_flags.fitting)
        how = "and the harvest is fitted to all of them"
        device_flags.warn_if_rescaled(link_flags.link, trace_flags, fit.harvest)
    account = fitting.account(path, read, str(settings.get("missing", "raise"))).replace("\n", " ")
    console.remark(
        textwrap.fill(
            f"{account} The replay has {len(read.values) * fit.slots_per_reading:,} slots with a mean of "
            f"{fit.levels(read.values).mean():.4g} quanta, {how}.",
            tables.WIDTH,
        )
    )
    return sweeps.Replay(fit, read.values, seed), {"trace": path, **settings, "seed": seed}


def in_quanta(device: Device | None, value: Any) -> Any:
    """A battery capacity. With a device it can be given as a capacitor, such as "470uF"."""
    if not isinstance(value, str):
        return value
    if device is None:
        raise ValueError(
            f"battery-capacity takes whole quanta, got {value!r}; "
            "for capacitors, give a --link from ehrx device"
        )
    return replace(device, capacitor=units.read("the capacitor", value, "F")).energies()["battery_capacity"]


def capacitor(device: Device | None, case: Row) -> Row:
    """The least capacitor for a varied battery, rounded up to three digits; empty without a device."""
    if device is None or "battery_capacity" not in case:
        return {}
    farads = device.capacitor_for(case["battery_capacity"])
    return {"capacitor_farads": float(units.rounded(farads, 3, ROUND_CEILING))}


def answers(
    parameter: str, settings: Sequence[Row], curves: Sequence[Sequence[Row]], max_pdp: float
) -> list[Row]:
    """For each series the row of the least value that meets `max_pdp`; the value is None if none does."""
    return [
        sweeps.least(rows, parameter, max_pdp) or setting | {parameter: None}
        for setting, rows in zip(settings, curves, strict=True)
    ]


def verdict(parameter: str, setting: Row, answer: Row, max_pdp: float, replayed: bool) -> str:
    """One of `answers` in words."""
    start = f"{sweeps.label(setting)}: " * bool(setting)
    goal = f"{'replayed ' * replayed}PDP of at most {max_pdp:g}"
    if answer[parameter] is None:
        return f"{start}No {sweeps.words(parameter)} among these has a {goal}."
    text = f"{start}The least {sweeps.words(parameter)} with a {goal} is {answer[parameter]}"
    if "capacitor_farads" in answer:
        text += f": a capacitor of {units.written(answer['capacitor_farads'], 'F')}"
    if answer.get("replayed_pdp_high", 0) > max_pdp:
        text += f", though the 95% interval reaches {answer['replayed_pdp_high']:.4g}"
    return f"{text}."
