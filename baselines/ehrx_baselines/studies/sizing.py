"""The least capacitor for a device on a log of its light, by replay and with no solver."""

import logging
import math
import os
import textwrap
import warnings
from collections.abc import Mapping
from decimal import ROUND_CEILING
from pathlib import Path
from typing import Any

from ehrx_baselines import formatting, outputs, units
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies import device_files
from ehrx_baselines.studies.device import Device
from ehrx_baselines.studies.link_options import RadioOptions
from ehrx_baselines.studies.sizing_result import Sizing
from ehrx_baselines.studies.sizing_search import MOST_FACTOR, Search, standard
from ehrx_baselines.studies.sizing_trials import Trials
from ehrx_baselines.studies.trace_options import LightOptions, Reading, read
from ehrx_baselines.wording import counted, option
from ehrx_gym import Bernoulli, Link, evaluate, myopic
from ehrx_gym.base import checks, files, progress
from ehrx_gym.optimal.rules import Rule, as_policy
from ehrx_gym.traces.laps import MOST_SLOTS
from ehrx_gym.traces.replaying import not_compiled

_NO_ENERGIES = {"battery_capacity": 0, "sample_cost": 0, "decode_cost": 0, "feedback_cost": 0, "leak": 0}
_RADIO = ("protocol", "max_attempts", "channel", "harq")
_DEVICE = ("slot", "sample", "decode", "feedback", "sleep", "voltage", "harvester")
_SECONDS_PER_SLOT = {"NumPy": 2.5e-3, "Numba": 1e-5}  # of a lap, for a whole search
_FEW, _DAY = 0.02, 86_400  # a share of the log that changes the answer little, and seconds
_log = logging.getLogger(__name__)


def size(
    device: files.PathLike,
    trace: files.PathLike,
    max_pdp: float,
    min_throughput: float | None = None,
    *,
    leakage: str | None = None,
    link: Any = None,
    trace_options: Mapping[str, Any] | LightOptions | None = None,
    seed: int = 0,
    out: files.PathLike | None = None,
) -> Sizing:
    """Find the least capacitor with which a device keeps its packet drop probability (PDP) under a limit.

    This is the command `ehrx size`. For each capacitor, a rule of voltage thresholds is tuned on a replay of
    the log, and then measured in further runs. The log is taken to repeat, and each run starts with the
    charge on which that settles. The capacitor has no upper limit, and is found to within 1%.

    Args:
        device: The path of a device file, which needs a `harvester` and no `capacitor`, or of a link file
            that `ehrx device` wrote.
        trace: The path of a file of measured readings, such as lux.
        max_pdp: The highest PDP that will do, from 0 to 1.
        min_throughput: The least throughput that will do, in decoded packets per slot, or None for any.
        leakage: The capacitor's leakage current for each farad, such as "2 uA/F", or None for none. It is
            charged at the highest voltage.
        link: An `ehrx_gym.Link`, a link file or a dict of a link's fields, from which only the protocol, the
            attempts, the channel and `harq` are taken. None means those of a link file that is given as
            `device`, or else the default link's.
        trace_options: How the trace is read, as for `compare`, but without `mean_harvest` and `quantity`.
            None keeps the defaults.
        seed: The random seed of the replays.
        out: Where to save the result, as `Sizing.save` does. It is checked before the search starts. None
            writes nothing.

    Returns:
        A `Sizing`. If no capacitor is enough, its `least` is None and its `reason` says why.

    Raises:
        ValueError: When the device, the link, the trace or another value is not valid, or `out` cannot be
            written.
        TypeError: When `device` or `trace` is not a path.
        OSError: When a file cannot be read.

    Warns:
        RuntimeWarning: Before the search starts, if it will be slow without Numba.
        UserWarning: When the log does not last a whole number of days.

    Example:
        >>> from pathlib import Path
        >>> from ehrx_baselines import size
        >>> _ = Path("sensor.toml").write_text('''
        ...     slot = "1 min"
        ...     sample = "1 mJ"
        ...     decode = "0 J"
        ...     feedback = "0.2 mJ"
        ...     voltage = ["2 V", "3 V"]
        ...     harvester = "0.1 uW"
        ... ''')
        >>> _ = Path("day.csv").write_text("lux\\n" + "500\\n" * 12 + "0\\n" * 12)
        >>> perfect = {"max_attempts": 1, "channel": 1.0}
        >>> result = size("sensor.toml", "day.csv", max_pdp=0, link=perfect, trace_options={"step": "1h"})
        >>> round(result.least["capacitor_farads"], 3), result.least["standard_farads"]
        (0.288, 0.33)
    """
    if not all(isinstance(each, str | os.PathLike) for each in (device, trace)):
        raise TypeError(
            "device and trace are the paths of a device file and of a log; save them as files first"
        )
    max_pdp, seed = checks.probability(option("max_pdp"), max_pdp), checks.whole(option("seed"), seed)
    floor = checks.probability(option("min_throughput"), 0 if min_throughput is None else min_throughput)
    amperes = 0.0 if leakage is None else units.read(option("leakage").strip("`"), leakage, "A/F")
    path, options = Path(device), LightOptions.of(trace_options)
    given = device_files.load(path, any_capacitor=True)
    stored = path if device_files.recorded(path) else None
    radio = RadioOptions.of(link).build(stored, harvest=Bernoulli(), **_NO_ENERGIES)
    if options.regimes is not None:
        warnings.warn(f"sizing fits no regimes, so {option('regimes')} plays no part", stacklevel=2)
    reading = read(Path(trace), options, given)
    trials = Trials(given, radio, reading.trace.values, _slots(reading, given), amperes, floor, seed)
    if out is not None:
        outputs.destination(out, "size")
    _announce(reading, given, trials)
    search, factor = Search(trials, max_pdp, floor), None
    with progress.shown():
        search.climb()
        reason = _beyond_the_channel(radio, max_pdp, floor)
        if (least := None if reason else search.least()) is None and not reason:
            reason = _too_small(factor := search.factor(), given, amperes)
        voltages = trials.voltages(least or min(search.rows, key=lambda row: row["pdp"]))
    goal = {"max_pdp": max_pdp, "min_throughput": min_throughput, "leakage_amperes_per_farad": amperes}
    record = outputs.made_by(radio, device=path, trace=trace, **goal, **reading.chosen, seed=seed)
    record["link"] = {name: value for name, value in record["link"].items() if name in _RADIO}
    record["device"] = {name: getattr(given, name) for name in _DEVICE}
    result = Sizing(least and _answer(least), reason, factor, search.rows, voltages, trials.runs, record)
    if out is not None:
        result.save(out)
    return result


def _slots(reading: Reading, device: Device) -> int:
    """How many the log lasts. A reading need not last a whole number of them."""
    values, step = reading.trace.values, reading.trace.step
    each = reading.chosen.get("slots_per_reading")
    each = step / device.slot if each is None and step else checks.whole(option("slots_per_reading"), each, 1)
    if values.min() < 0:
        raise ValueError(
            f"{reading.path} has negative readings, which are no harvest; leave out {option('signed')}"
        )
    if reading.trace.absent > _FEW * len(values) and not {"missing", "every"} & reading.chosen.keys():
        raise ValueError(
            f"{reading.trace.absent:,} time steps of {reading.path} have no row, which would shorten it; "
            f"give {option('missing', 'zero')} if they were dark, or else {option('missing', 'hold')}"
        )
    if (slots := round(len(values) * each)) > MOST_SLOTS:
        raise ValueError(
            f"the log lasts {slots:,} slots, past the limit of {MOST_SLOTS:,}; give a shorter one"
        )
    return max(slots, 1)


def _announce(reading: Reading, device: Device, trials: Trials) -> None:
    power = units.written((device.harvester or 0.0) * float(reading.trace.values.mean()), "W", 3)
    seconds = trials.slots * device.slot
    lasts = f"It lasts {units.written(seconds, 's', 3)}, or {trials.slots:,} slots"
    _log.info(
        textwrap.fill(f"{reading.description()} {lasts}, and its mean harvest is {power}.", formatting.WIDTH)
    )
    if abs(math.remainder(seconds, _DAY)) > _FEW * seconds:
        warnings.warn(
            f"the log is taken to repeat every {units.written(seconds, 's', 3)}, which is no whole number of "
            "days; if the harvest follows the day, give whole days with their nights",
            stacklevel=3,
        )
    if fix := not_compiled():
        slow, fast = (units.written(max(each * trials.lap, 5), "s", 1) for each in _SECONDS_PER_SLOT.values())
        warnings.warn(
            f"without Numba, sizing on this log will take about {slow}, in place of about {fast}; {fix}",
            RuntimeWarning,
            stacklevel=3,
        )


def _answer(row: Row) -> Row:
    volts = {name: row[f"{name}_volts"] for name in ("sample", "ack") if row[f"{name}_volts"] is not None}
    return row | {"standard_farads": standard(row["capacitor_farads"]), "threshold_volts": volts}


def _beyond_the_channel(radio: Link, max_pdp: float, floor: float) -> str | None:
    """Why the goal is out of reach even with free energy, as on this link, if it is."""
    eager, silent = (evaluate(each) for each in (myopic(radio), as_policy(radio, Rule(0, 1, 1))))
    start = (
        f"Even with unlimited energy, the channel and {counted(radio.max_attempts, 'attempt')} for a packet"
    )
    if (most := eager.throughput) < floor * (1 - 1e-12):
        return f"{start} cannot reach a throughput above {most:.4g}. Lower the floor, or improve the channel."
    if (pdp := min(eager.pdp, silent.pdp)) > max_pdp * (1 + 1e-12):
        return f"{start} cannot reach a PDP below {pdp:.3g}. Allow more attempts, or improve the channel."
    return None


def _too_small(factor: float | None, device: Device, leakage: float) -> str:
    if factor is None:
        cause = (
            "The leakage empties any capacitor in the dark"
            if leakage
            else "The goal is too near what the channel allows"
        )
        return f"{cause}: even a harvester {MOST_FACTOR:,.0f} times as large would not do."
    shown = float(units.rounded(factor, 3, ROUND_CEILING))
    needed = units.written(shown * (device.harvester or 0.0), "W", 3, ROUND_CEILING)
    return (
        f"The harvester is too small by a factor of {shown:g}. It needs at least {needed} for each unit of "
        f"a reading. Size again with a larger one{', or with less leakage' if leakage else ''}."
    )
