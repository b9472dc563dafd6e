"""`ehrx frontier`."""

from pathlib import Path

import numpy as np

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.cli import series as ranges
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.studies import sweeps

_MOST_SHOWN = 40  # vertices of each series, in the terminal


@flags.with_groups
def frontier(
    link_flags: LinkFlags,
    series: ranges.Series = None,
    out: flags.Out = Path("results/frontier"),
    as_json: flags.Json = False,
) -> None:
    """List every vertex of the trade-off between PDP and throughput, and write CSV and a plot."""
    from ehrx_baselines.plots import series as plots
    from ehrx_baselines.plots import style

    settings = ranges.settings(series, link_flags, ranges.LINK_PARAMETERS)
    links = [ranges.link_at(link_flags, setting) for setting in settings]
    ranges.warn_if_overridden(link_flags, settings[0])
    outputs.prepare_folder(out)
    with console.progress() as progress:
        problems = progress.track(list(zip(settings, links, strict=True)), description="solving")
        curves = [[setting | row for row in sweeps.vertices(link)] for setting, link in problems]
    rows, record = (
        [row for own in curves for row in own],
        outputs.made_by(links[0], **ranges.recorded(settings)),
    )
    varied = " and ".join(map(sweeps.words, settings[0]))
    title = f"{varied} varied from: " * bool(varied) + link_line(links[0])
    outputs.write_csv(out / "frontier.csv", rows)
    outputs.write_json(out / "frontier.json", record)
    style.save(plots.frontiers(settings, curves, title), out / "frontier.png", made_by=record)
    if as_json:
        console.print_json({"results": rows, **record})
    else:
        picks = [
            np.linspace(0, len(own) - 1, min(len(own), _MOST_SHOWN)).round().astype(int) for own in curves
        ]
        shown = [own[index] for own, indices in zip(curves, picks, strict=True) for index in indices]
        console.note(title)
        console.table(shown, (*settings[0], "vertex", "throughput", "pdp", "certified"))
        if len(shown) < len(rows):
            console.note(f"These are {len(shown):,} of {len(rows):,} vertices; frontier.csv has them all.")
    console.remark(f"wrote frontier.csv, frontier.png and frontier.json to {out}")
