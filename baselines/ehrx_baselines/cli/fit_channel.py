"""`ehrx fit-channel`."""

from ehrx_baselines.cli import console, flags
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import ReadingOptions


def fit_channel(
    trace: flags.TraceFile,
    reading_options: ReadingOptions,
    link_options: LinkOptions,
    threshold: float | None = flags.listed(
        "The column holds signal levels, and a slot decodes at this level or above, in the column's own "
        "unit. Default: the column holds 1 for a decode and 0 for a loss."
    ),
    below: bool = flags.listed(
        "A slot decodes at a level under --threshold, as for a log of noise.", "--below", default=False
    ),
    sequence: bool = flags.listed(
        "The column holds the sequence numbers of the packets that arrived, and each number that is "
        "absent is a loss. Numbers may repeat, come up to 16 late, and wrap at a power of two.",
        "--sequence",
        default=False,
    ),
    states: int = flags.listed(
        "How many states the Markov channel has, from 2 to 64. More than 2 need --threshold. Default: 2.",
        default=2,
    ),
    out: flags.LinkOut = None,
    as_json: flags.Json = False,
) -> None:
    """Fit a Markov channel to a radio log, and write a link file.

    Reads a log with one row for each slot: 1 for a decode and 0 for a loss, or signal levels (--threshold),
    or packet numbers (--sequence). Prints the channel's states and whether it has memory. Writes the link
    file, and beside it a plot of how long good and bad slots last. If the log holds only the packets that
    arrived, give --missing zero, which counts a missing reading as a loss.

    Example: ehrx fit-channel log.csv --column rssi --threshold -85

    Example: ehrx fit-channel log.csv --column id --sequence
    """
    from ehrx_baselines.studies import fit as study

    fitting = {"threshold": threshold, "below": below, "sequence": sequence, "states": states}
    result = study.channel(trace, reading_options, link_options, out, **fitting)
    fit = result.document
    if as_json:
        console.print_json(fit)
    else:
        console.say(result.description)
        console.say(f"{fit['slots']:,} slots, of which a share of {fit['good_share']:.6f} are good.")
        console.table(result.states, list(result.states[0]))
        console.note(_verdict(fit))
    console.remark(f"wrote {fit['file']} and {result.figure}")


def _verdict(fit: Row) -> str:
    p_value = "p < 0.001" if fit["p_value"] < 1e-3 else f"p = {fit['p_value']:.2g}"
    if not fit["independent"]:
        return f"The channel has memory ({p_value})."
    return (
        f"The data cannot tell this channel from an independent one ({p_value}). The simpler model is a "
        f"fixed decode probability of {fit['good_share']:.4g} (--channel)."
    )
