"""`ehrx frontier`."""

from pathlib import Path

import numpy as np

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions

_MOST_SHOWN = 40  # vertices of each series, in the terminal


def frontier(
    link_options: LinkOptions,
    series: flags.Series = None,
    out: flags.FigureOut = Path("results/frontier"),
    as_json: flags.Json = False,
) -> None:
    """Find the exact trade-off between packet drop probability and throughput.

    The frontier gives the least packet drop probability (PDP) at each throughput floor. Prints up to 40 of
    its vertices for each series, from the least PDP to the highest throughput. Writes all of them in
    frontier.csv, a plot in frontier.png and the settings in frontier.json, in the folder --out.

    Example: ehrx frontier --series protocol=adaptive,non_adaptive,no_feedback
    """
    from ehrx_baselines.studies import frontier as study

    result = study.frontier(link_options, flags.series(series), out)
    rows = [row for own in result.curves for row in own]
    if as_json:
        console.print_json({"results": rows, **result.record})
    else:
        shown = [
            own[index]
            for own in result.curves
            for index in np.linspace(0, len(own) - 1, min(len(own), _MOST_SHOWN)).round().astype(int)
        ]
        console.note(result.title)
        console.table(shown, (*result.settings[0], "vertex", "throughput", "pdp", "certified"))
        if len(shown) < len(rows):
            console.note(f"These are {len(shown):,} of {len(rows):,} vertices; frontier.csv has them all.")
    console.remark(outputs.destination(out, "frontier").wrote())
