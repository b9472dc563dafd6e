"""`ehrx fit-channel`."""

import warnings
from dataclasses import asdict, replace
from typing import Annotated

import numpy as np

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, fitting, flags
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.cli.trace_flags import ReadingFlags, switch
from ehrx_baselines.scoring import Row
from ehrx_gym import Link, MarkovChannel, traces
from ehrx_gym.link import as_link


@flags.with_groups
def fit_channel(
    trace: fitting.TraceFile,
    reading_flags: ReadingFlags,
    link_flags: LinkFlags,
    threshold: Annotated[
        float | None, flags.panel_flag("Trace", "The column holds levels; one at or above this decodes.")
    ] = None,
    below: Annotated[bool, switch("--below", "A level under the threshold decodes, as for noise.")] = False,
    sequence: Annotated[bool, switch("--sequence", "The column numbers the packets that arrived.")] = False,
    states: Annotated[int, flags.panel_flag("Trace", "States of the chain (2); more need levels.")] = 2,
    out: fitting.LinkOut = None,
    as_json: flags.Json = False,
) -> None:
    """Fit a Markov channel to a radio log, and write it as a link file with a plot beside it.

    The log holds 1 for a decode and 0 for a loss, or levels (--threshold), or packet numbers (--sequence).
    With "--missing zero" a missing reading is a loss.
    """
    from ehrx_baselines.plots import channels

    with warnings.catch_warnings():
        if sequence:  # the numbers tell what is lost, whatever the stamps say
            warnings.filterwarnings("ignore", ".*(steps of .* are absent|uneven)", traces.TraceWarning)
        read = replace(reading_flags, signed=True).read(trace)
    lost = reading_flags.missing == "zero" and read.missing > 0
    if lost and read.filled is None and threshold is not None:
        raise ValueError("--every cannot average levels with losses; leave it out, or use --missing hold")
    values = np.where(read.filled, np.nan, read.values) if lost and read.filled is not None else read.values
    fitted = traces.fit_channel(values, threshold, states, below=below, sequence=sequence)
    link = _with_channel(link_flags, fitted.channel)
    settings = {"threshold": threshold, "below": below, "sequence": sequence, "states": states}
    record = outputs.made_by(link, trace=trace, **settings, **asdict(reading_flags))
    target = fitting.keep(link, channels.run_lengths(fitted, trace.name), record, trace, out)
    rows, share = _states(fitted, below), float(fitted.decodes.mean())
    if as_json:
        result = {
            "slots": len(fitted.decodes),
            "good_share": share,
            "transition": fitted.channel.transition,
            "decode_probabilities": fitted.channel.decode_probabilities,
            "edges": fitted.edges,
            "independent": fitted.independent,
            "p_value": fitted.p_value,
            "file": str(target),
        }
        console.print_json(fitting.counts(read) | result | record)
    else:
        if sequence:
            count = len(values) - (0 if read.filled is None else read.filled.sum())
            console.say(f"Read {count:,} packet numbers of column {read.column} from {trace.name}.")
        else:  # a loss has no level to add to the mean
            heard = replace(read, values=values[~np.isnan(values)])
            console.say(fitting.account(trace, heard, reading_flags.missing, " taken as lost" * lost))
        console.say(f"{len(fitted.decodes):,} slots, of which a share of {share:.6f} are good.")
        console.table(rows, list(rows[0]))
        console.note(_verdict(fitted))
    console.remark(f"wrote {target} and {target.with_suffix('.png')}")


def _verdict(fitted: traces.ChannelFit) -> str:
    chance = "p < 0.001" if fitted.p_value < 1e-3 else f"p = {fitted.p_value:.2g}"
    if not fitted.independent:
        return f"The channel has memory ({chance})."
    return (
        f"The data cannot tell this channel from an independent one ({chance}). The simpler model is a "
        f"fixed decode probability of {fitted.decodes.mean():.4g} (--channel)."
    )


def _with_channel(link_flags: LinkFlags, channel: MarkovChannel) -> Link:
    """The link of the flags. They, or their file, still say what the receiver knows of the channel."""
    start = as_link(link_flags.link)
    if isinstance(start.channel, MarkovChannel):
        channel = replace(channel, csi=start.channel.csi, memory=start.channel.memory)
    link = replace(link_flags, link=None).build(as_link(start, channel=channel))
    if not isinstance(link.channel, MarkovChannel) or link.channel.transition != channel.transition:
        raise ValueError("the log gives the channel; leave out the flags that describe another")
    return link


def _states(fitted: traces.ChannelFit, below: bool) -> list[Row]:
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
