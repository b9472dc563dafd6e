"""`ehrx fit-channel`."""

from pathlib import Path
from typing import Annotated

from ehrx_baselines.cli import console, flags
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import ReadingOptions


def fit_channel(
    trace: flags.TraceFile,
    reading_options: ReadingOptions,
    link_options: LinkOptions,
    threshold: Annotated[
        float | None, flags.of_trace("The column holds levels; one at or above this decodes.")
    ] = None,
    below: Annotated[
        bool, flags.of_trace("A level under the threshold decodes, as for noise.", "--below")
    ] = False,
    sequence: Annotated[
        bool, flags.of_trace("The column numbers the packets that arrived.", "--sequence")
    ] = False,
    states: Annotated[int, flags.of_trace("States of the chain (2); more need levels.")] = 2,
    out: flags.LinkOut = None,
    as_json: flags.Json = False,
) -> None:
    """Fit a Markov channel to a radio log, and write it as a link file with a plot beside it.

    The log holds 1 for a decode and 0 for a loss, or levels (--threshold), or packet numbers (--sequence).
    With "--missing zero" a missing reading is a loss.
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
    console.remark(f"wrote {fit['file']} and {Path(fit['file']).with_suffix('.png')}")


def _verdict(fit: Row) -> str:
    chance = "p < 0.001" if fit["p_value"] < 1e-3 else f"p = {fit['p_value']:.2g}"
    if not fit["independent"]:
        return f"The channel has memory ({chance})."
    return (
        f"The data cannot tell this channel from an independent one ({chance}). The simpler model is a "
        f"fixed decode probability of {fit['good_share']:.4g} (--channel)."
    )
