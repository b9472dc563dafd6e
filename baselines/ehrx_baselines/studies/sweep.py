"""The optimal and the myopic policy over a range of problems."""

import logging
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING
from pathlib import Path
from typing import Any

from ehrx_baselines import formatting, outputs, units
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies import series as ranges
from ehrx_baselines.studies.device import Device
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import without_none
from ehrx_baselines.studies.replays import Replays
from ehrx_baselines.studies.sweep_result import Sweep
from ehrx_baselines.studies.trace_options import TraceOptions, read_for_link
from ehrx_baselines.wording import option
from ehrx_gym import Link, Simulation, evaluate, myopic, optimal
from ehrx_gym.base import checks, files, progress
from ehrx_gym.optimal.results import FEASIBILITY

_PARAMETERS = ["min_throughput", *ranges.LINK_PARAMETERS]
_log = logging.getLogger(__name__)


def sweep(
    link: Any,
    parameter: str,
    values: Iterable[Any] | str,
    *,
    min_throughput: float | None = None,
    series: Mapping[str, Iterable[Any] | str] | Iterable[tuple[str, str]] = (),
    max_pdp: float | None = None,
    trace: files.PathLike | None = None,
    trace_options: Mapping[str, Any] | TraceOptions | None = None,
    seed: int = 0,
    warm_up: bool = False,
    out: files.PathLike | None = None,
) -> Sweep:
    """Find the least packet drop probability (PDP) at each value of one parameter.

    This is the command `ehrx sweep`. Each value is solved exactly, and the myopic policy is evaluated too.

    Args:
        link: An `ehrx_gym.Link`, the path of a link file, or a dict of a link's fields. None is the default
            link.
        parameter: "min-throughput", or any link flag of the commands but "link" and "harvest", such as
            "harvest-rate", "snr-db" or "battery-capacity". Underscores can replace the hyphens.
        values: The parameter's values, or the text "start:stop:step" with the stop included. On a link file
            from `ehrx device`, "battery-capacity" also takes capacitors, such as "2.2mF".
        min_throughput: The throughput floor, in decoded packets per slot. None is 0.
        series: The values of further parameters, as in `{"max-attempts": [2, 4]}`. The sweep is repeated for
            each combination, of which there can be 24.
        max_pdp: A limit on the PDP. `Sweep.least` then has the least value that meets it. With a trace, the
            replayed PDP decides. None sets no limit.
        trace: The path of a file of measured readings, on which each optimal policy is replayed. The harvest
            is fitted to all of it, unless the link file comes from `ehrx device --trace`. The floor applies
            to the predicted throughput only. None keeps the link's harvest and replays nothing.
        trace_options: How the trace is read and fitted, as for `compare`. None keeps the defaults.
        seed: The random seed of the replays.
        warm_up: Whether each replay starts with the settled charge, as in `ehrx_gym.traces.replay`, and not
            with an empty battery. It needs a trace.
        out: Where to save the result, as `Sweep.save` does. It is checked before the solving starts.
            None writes nothing.

    Returns:
        A `Sweep`, whose table has a row for each value in each series. A floor that no policy meets is not an
        error; in that row `feasible` is false and the optimum's metrics are missing.

    Raises:
        ValueError: When a parameter is unknown or is also a series, a value gives an invalid link, `max_pdp`
            comes with values that are not numbers, `trace_options` comes without `trace`, a parameter of the
            harvest varies with a trace, or `out` cannot be written.

    Warns:
        UserWarning: When `min_throughput` is given and also varies, so that the given value is not used.
        RuntimeWarning: When the empty start changes a replay by much.

    Example:
        >>> from ehrx_baselines import sweep
        >>> table = sweep(None, "harvest-rate", [0.4, 0.5, 0.6], min_throughput=0.3).table
        >>> table.feasible.tolist(), table.pdp.round(3).tolist()
        ([False, True, True], [nan, 0.03, 0.017])
    """
    link_options, options = LinkOptions.of(link), TraceOptions.of(trace_options)
    name, device = ranges.named("parameter", parameter, _PARAMETERS), link_options.device
    points = ranges.values(name, values)
    if name == "battery_capacity":
        points = [_in_quanta(device, value) for value in points]
    settings = ranges.settings(
        series.items() if isinstance(series, Mapping) else series, link_options, _PARAMETERS
    )
    if name in settings[0]:
        raise ValueError(f"{parameter} is both the parameter and a series; leave out the series")
    if max_pdp is not None:
        checks.probability(option("max_pdp"), max_pdp)
        if any(isinstance(value, str) for value in points):
            raise ValueError(
                f"{option('max_pdp')} needs values that can be ordered, and {','.join(map(str, points))} "
                "are not all numbers"
            )
    cases = [setting | {name: value} for setting in settings for value in points]
    options.require_trace(trace)
    if warm_up and not trace:
        raise ValueError(f"{option('warm_up')} needs {option('trace')}")
    replay, how = (
        _replay(Path(trace), options, link_options, cases[0], seed, warm_up) if trace else (None, {})
    )
    measured = {"harvest": replay.fit.harvest} if replay else {}
    links = [ranges.options_at(link_options, case).build(**measured) for case in cases]
    ranges.warn_if_overridden(link_options.given | without_none(min_throughput=min_throughput), cases[0])
    min_throughput = min_throughput or 0.0
    floors = [checks.number("min_throughput", case.get("min_throughput", min_throughput)) for case in cases]
    if out is not None:
        outputs.destination(out, "sweep")
    # The largest comes first, so that one past the solver's limit wastes no other work.
    order = sorted(range(len(cases)), key=lambda index: -math.prod(links[index].state_shape))
    solved = {each: sweep_point(links[each], floors[each], replay) for each in progress.track("links", order)}
    rows = [case | _capacitor(device, case) | solved[index] for index, case in enumerate(cases)]
    curves = [rows[start : start + len(points)] for start in range(0, len(rows), len(points))]
    floor = None if "min_throughput" in cases[0] else min_throughput
    how |= ranges.recorded(settings) | without_none(max_pdp=max_pdp)
    record = outputs.made_by(links[0], parameter=name, values=points, min_throughput=floor, **how)
    if max_pdp is not None:
        record["least"] = [
            _least(own, name, max_pdp) or setting | {name: None}
            for setting, own in zip(settings, curves, strict=True)
        ]
    title = ranges.title(cases[0], links[0]) + ("" if floor is None else f", floor {floor:g}")
    result = Sweep(name, title, settings, curves, max_pdp, record)
    if out is not None:
        result.save(out)
    return result


def _replayed(result: Simulation | None) -> Row:
    """The replayed metrics and their intervals; all None without a result."""
    return {
        f"replayed_{name}{suffix}": result and getattr(getattr(result, name), part)
        for name in ("pdp", "throughput")
        for suffix, part in (("", "mean"), ("_low", "low"), ("_high", "high"))
    }


def sweep_point(link: Link, floor: float, replay: Replays | None = None) -> Row:
    """The metrics of both policies. The optimal ones are None where the floor is infeasible."""
    greedy = evaluate(myopic(link))
    try:
        best = optimal.solve(link, floor)
    except optimal.InfeasibleError:
        best = None
    return {
        "feasible": best is not None,
        "pdp": best and best.pdp,
        "throughput": best and best.throughput,
        "certified": best and best.certified,
        "max_throughput": optimal.max_throughput(link),
        "myopic_pdp": greedy.pdp,
        "myopic_throughput": greedy.throughput,
        "myopic_feasible": greedy.throughput >= floor * (1 - FEASIBILITY),
    } | (_replayed(replay.of(best.policy) if best else None) if replay else {})


def _least(rows: Sequence[Row], parameter: str, max_pdp: float) -> Row | None:
    """The row of the least value whose PDP is at most `max_pdp`. A replay, where there is one, decides."""
    judged = "replayed_pdp" if "replayed_pdp" in rows[0] else "pdp"
    met = [row for row in rows if row["feasible"] and row[judged] <= max_pdp]
    return min(met, key=lambda row: row[parameter], default=None)


def _replay(
    path: Path,
    options: TraceOptions,
    link_options: LinkOptions,
    varied: Iterable[str],
    seed: int,
    warm_up: bool,
) -> tuple[Replays, Row]:
    """The replay and its settings. A device's link keeps its harvest; any other gets a fit to the trace."""
    if names := [name for name in varied if name.startswith("harvest")]:
        raise ValueError(f"the trace gives the harvest, so {names[0]} cannot vary; leave out one of the two")
    reading = read_for_link(path, options, link_options, refits=False)
    readings, settings, slots = reading.trace.values, reading.settings, reading.settings["slots_per_reading"]
    if reading.device:
        fit = reading.device.fit_like(readings, link_options.stored_harvest, slots)
        settings, how = reading.chosen | {"slots_per_reading": slots}, "at the device's own scale"
    else:
        fit, how = reading.fit(readings, link_options), "and the harvest is fitted to all of them"
    remark = (
        f"{reading.description()} The replay has {len(readings) * fit.slots_per_reading:,} slots with a "
        f"mean of {fit.levels(readings).mean():.4g} quanta, {how}."
    )
    _log.info(textwrap.fill(remark, formatting.WIDTH))
    return Replays(fit, readings, seed, warm_up), {
        "trace": path,
        **settings,
        "seed": seed,
        "warm_up": warm_up,
    }


def _in_quanta(device: Device | None, value: Any) -> Any:
    """A battery capacity. With a device it can be given as a capacitor, such as "470uF"."""
    if not isinstance(value, str):
        return value
    if device is None:
        raise ValueError(
            f"battery-capacity takes whole quanta, got {value!r}; "
            "for capacitors, give a --link from ehrx device"
        )
    return replace(device, capacitor=units.read("the capacitor", value, "F")).energies()["battery_capacity"]


def _capacitor(device: Device | None, case: Row) -> Row:
    """The least capacitor for a varied battery, rounded up to three digits; empty without a device."""
    if device is None or "battery_capacity" not in case:
        return {}
    farads = device.capacitor_for(case["battery_capacity"])
    return {"capacitor_farads": float(units.rounded(farads, 3, ROUND_CEILING))}
