"""Fitting a link's harvest to a measured trace, or its channel to a radio log."""

import json
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ehrx_baselines import outputs
from ehrx_baselines.plots import channels, harvests, style
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies import fit_checks
from ehrx_baselines.studies.link_options import LinkOptions, knowledge_of
from ehrx_baselines.studies.trace_options import Reading, ReadingOptions, TraceOptions, read
from ehrx_baselines.wording import counted
from ehrx_gym import Link, MarkovChannel, MarkovHarvest, traces
from ehrx_gym.base.arrays import Floats
from ehrx_gym.link import as_toml
from ehrx_gym.traces.channel_fit import about_packet_numbers
from ehrx_gym.traces.fit import regimes_of


@dataclass(frozen=True)
class Fitted:
    """What was read, in words; a row for each state of the fitted chain; the result as data; its plot."""

    description: str
    states: list[Row]
    document: Row
    figure: Path


def harvest(trace: Path, options: TraceOptions, link_options: LinkOptions, out: Path | None) -> Fitted:
    """Fit the harvest, and write the link file with a plot beside it."""
    link_options.refuse_harvest()
    reading = read(trace, options)
    values = reading.trace.values
    fit = reading.fit(values, link_options)
    link = link_options.build(harvest=fit.harvest)
    record = outputs.made_by(link, trace=trace, **reading.settings)
    target, plot = _keep(link, harvests.trace_and_fit(values, fit, trace.name), record, trace, out)
    regimes, check = _regimes(fit, values), fit_checks.check(link, fit, values)
    result = {"scale": fit.scale, "regimes": regimes, "check": check, "file": str(target)}
    return Fitted(reading.description(), regimes, _counts(reading) | result | record, plot)


def channel(
    trace: Path, options: ReadingOptions, link_options: LinkOptions, out: Path | None, **fitting: Any
) -> Fitted:
    """Fit the channel, and write the link file with a plot beside it. `fitting` is for `fit_channel`."""
    if options.signed is False:
        raise ValueError("a channel's levels keep their sign; leave out --no-signed")
    sequence = fitting["sequence"]
    if sequence and options.every:
        raise ValueError("packet numbers already give one slot for each packet; leave out --every")
    missing = options.missing or ("drop" if sequence else None)  # a row without a number is no packet
    with about_packet_numbers() if sequence else nullcontext():
        reading = read(trace, replace(options, missing=missing), packets=True)
    log = reading.trace
    fit = traces.fit_channel(log.values, **fitting)
    link = _with_channel(link_options, fit.channel)
    record = outputs.made_by(link, trace=trace, **fitting, **options.defaults | options.given)
    target, plot = _keep(link, channels.run_lengths(fit, trace.name), record, trace, out)
    result = {
        "slots": len(fit.decodes),
        "good_share": float(fit.decodes.mean()),
        "transition": fit.channel.transition,
        "decode_probabilities": fit.channel.decode_probabilities,
        "edges": fit.edges,
        "independent": fit.independent,
        "p_value": fit.p_value,
        "file": str(target),
    }
    heard = replace(log, values=log.values[~np.isnan(log.values)])  # a loss has no level to add to the mean
    if sequence:
        others = log.skipped + log.repeated + log.missing - (log.absent if missing in ("zero", "hold") else 0)
        count = len(log.values) - (0 if log.filled is None else log.filled.sum())
        description = f"Read {count:,} packet numbers of column {log.column} from {trace.name}."
        if others:
            description += f" Skipped {counted(others, 'other row')} with a repeated number or none."
    else:
        lost = missing == "zero" and log.missing > 0
        description = replace(reading, trace=heard).description(" taken as lost" if lost else None)
    return Fitted(
        description, _channel_states(fit, fitting["below"]), _counts(reading) | result | record, plot
    )


def _keep(link: Link, figure: Figure, record: Row, trace: Path, out: Path | None) -> tuple[Path, Path]:
    """Write the link file, headed by its settings, and the figure beside it. `out` may name either."""
    plot = out if out and outputs.names_figure(out) else None
    target = outputs.prepare_file(
        plot.with_suffix(".toml") if plot else out or Path("link.toml"), "link.toml"
    )
    plot = plot or target.with_suffix(".png")
    if trace.resolve() in (target.resolve(), plot.resolve()):
        raise ValueError(f"--out would overwrite the trace {trace}; choose another")
    # As JSON, no name can break out of its comment.
    settings = {key: json.dumps(value) for key, value in record["settings"].items() if value is not None}
    heading = "".join(f"#   {key} = {value}\n" for key, value in settings.items())
    outputs.write(target, f"# Fitted with:\n{heading}\n{as_toml(link)}", named=target == out)
    style.save(figure, plot, named=plot == out, made_by=record)
    return target, plot


def _counts(reading: Reading) -> Row:
    trace = reading.trace
    plain = {key: value for key, value in vars(trace).items() if key not in ("values", "filled")}
    return {"rows": len(trace.values), "mean": float(np.nan_to_num(trace.values).mean()), **plain}


def _regimes(fitted: traces.Fit, readings: Floats) -> list[Row]:
    levels = fitted.levels(readings)
    labels = regimes_of(levels, fitted.thresholds)
    chain = fitted.harvest.transition if isinstance(fitted.harvest, MarkovHarvest) else None
    return [
        {
            "regime": regime,
            "from_reading": edge,
            "from_level": start,
            "share": float((labels == regime).mean()),
            "mean_harvest": float(levels[labels == regime].mean()),
            "mean_slots_in_a_row": chain and 1 / (1 - chain[regime][regime]),
        }
        for regime, (edge, start) in enumerate(
            [(0.0, 0.0), *zip(fitted.edges, fitted.thresholds, strict=True)]
        )
    ]


def _with_channel(link_options: LinkOptions, channel: MarkovChannel) -> Link:
    """The link of the flags. They, or their file, still say what the receiver knows of the channel."""
    link = link_options.build(channel=asdict(channel) | knowledge_of(link_options.stored.get("channel")))
    if not isinstance(link.channel, MarkovChannel) or link.channel.transition != channel.transition:
        raise ValueError("the log gives the channel; leave out the flags that describe another")
    return link


def _channel_states(fitted: traces.ChannelFit, below: bool) -> list[Row]:
    rows, edges = fitted.channel.transition, (None, *fitted.edges)
    return [
        {
            "state": state,
            "levels_under" if below else "levels_from": edges[state] if fitted.edges else None,
            "decodes": bool(fitted.channel.decode_probabilities[state]),
            "stays": row[state],
            "mean_slots_in_a_row": 1 / (1 - row[state]),
        }
        for state, row in enumerate(rows)
    ]
