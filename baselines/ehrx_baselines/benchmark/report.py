"""The benchmark's report: one HTML page that needs no other file, and CSV."""

import base64
from collections.abc import Sequence
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ehrx_baselines import formatting, outputs
from ehrx_baselines.benchmark import summary
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.runs import Run
from ehrx_baselines.benchmark.suites import SUITE_VERSION
from ehrx_baselines.link_text import link_line
from ehrx_baselines.plots import learning, style
from ehrx_baselines.scoring import Row, yardstick

_COLUMNS = (
    *("policy", "seeds", "gap_closed", "worst_gap_closed", "pdp_ratio", "shortfall", "seeds_within"),
    *("regret", "pdp", "throughput", "slots", "seconds"),
)


def write(folder: Folder, runs: Sequence[Run]) -> list[Row]:
    """Write report.html, summary.csv, runs.csv and curves.csv; return the summary."""
    rows = summary.summarise(runs)
    folder.publish("summary.csv", outputs.csv_text(rows))
    folder.publish("runs.csv", outputs.csv_text([{"task": run.task_name, **run.row()} for run in runs]))
    folder.publish("curves.csv", outputs.csv_text(curve_rows(runs)))
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("ehrx_baselines", "benchmark"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = pages.get_template("report.html").render(
        suite=SUITE_VERSION,
        run_count=len(runs),
        agents={agent: own[0].settings for agent, own in summary.by_agent(runs).items()},
        sections=[_section(name, own, rows) for name, own in summary.by_task(runs).items()],
        versions=sorted({f"{name} {version}" for run in runs for name, version in run.versions.items()}),
        shortfall=summary.SHORTFALL_ALLOWED,
        pdp_ratio=summary.PDP_RATIO_ALLOWED,
        heading=formatting.heading,
        cell=formatting.cell,
    )
    folder.publish("report.html", page)
    return rows


def curve_rows(runs: Sequence[Run]) -> list[Row]:
    """The exact scores of every checkpoint."""
    return [
        {
            "task": run.task_name,
            "policy": run.agent,
            "seed": run.seed,
            "slots": point.slots,
            "seconds": point.seconds,
        }
        | yardstick(run.task).score_rates(point.throughput, point.drop_rate)
        for run in runs
        for point in run.curve
    ]


def _section(name: str, runs: Sequence[Run], summaries: Sequence[Row]) -> dict[str, Any]:
    task = runs[0].task
    agents = {row["policy"]: row for row in summaries if row["task"] == name}
    rows = [*yardstick(task).reference_rows(), *agents.values()]
    return {
        "name": name,
        "task": task,
        "link": link_line(task.link),
        "agents": agents,
        "headline": formatting.present(rows, ("gap_closed", "pdp_ratio", "regret"))[0],
        "columns": formatting.present(rows, _COLUMNS),
        "rows": rows,
        "notes": [f"{run.agent}, seed {run.seed}: {note}" for run in runs for note in run.notes],
        "progress": _embedded(learning.regret_and_frontier(runs)),
        "maps": _embedded(learning.maps_and_losses(runs)),
    }


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(style.encoded(figure, "png", dpi=110)).decode()
