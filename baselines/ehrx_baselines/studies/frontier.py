"""Every vertex of the trade-off between PDP and throughput, for one link or several."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ehrx_baselines import outputs
from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies import series as ranges
from ehrx_baselines.studies import series_plots as plots
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_gym import Link, optimal
from ehrx_gym.base import progress


@dataclass(frozen=True)
class Frontiers:
    """`curves` has the vertices of each of the series that `settings` set apart."""

    title: str
    settings: list[Row]
    curves: list[list[Row]]
    record: Row


def frontier(link_options: LinkOptions, series: Iterable[tuple[str, str]], out: Path) -> Frontiers:
    """Find the frontier of each series, and write CSV, JSON and a plot where `out` says."""
    settings = ranges.settings(series, link_options, ranges.LINK_PARAMETERS)
    problems = [(setting, ranges.options_at(link_options, setting).build()) for setting in settings]
    ranges.warn_if_overridden(link_options.given, settings[0])
    place = outputs.destination(out, "frontier")
    curves = [[each | row for row in _vertices(link)] for each, link in progress.track("links", problems)]
    record = outputs.made_by(problems[0][1], **ranges.recorded(settings))
    title = ranges.title(*problems[0])
    rows = [row for own in curves for row in own]
    style.save_with_table(plots.frontiers(settings, curves), place, rows, record, record)
    return Frontiers(title, settings, curves, record)


def _vertices(link: Link) -> list[Row]:
    """The frontier, from the least PDP to the highest throughput."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", optimal.UncertifiedWarning)
        found = optimal.frontier(link)
    for each in caught:
        warnings.warn(each.message, stacklevel=2)
    certified = not any(each.category is optimal.UncertifiedWarning for each in caught)
    points = zip(found.throughput.tolist(), found.pdp.tolist(), found.drop_rate.tolist(), strict=True)
    return [
        {"vertex": index, "throughput": throughput, "pdp": pdp, "drop_rate": drops, "certified": certified}
        for index, (throughput, pdp, drops) in enumerate(points, 1)
    ]
