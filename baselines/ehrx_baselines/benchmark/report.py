"""The benchmark's report: one HTML page that needs no other file, and CSV."""

import base64
import functools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ehrx_baselines import formatting, outputs, references
from ehrx_baselines.benchmark import ranking, standings, summary
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.runs import Run
from ehrx_baselines.benchmark.suites import FAMILIES
from ehrx_baselines.link_text import link_line
from ehrx_baselines.plots import learning, style, trials
from ehrx_baselines.scoring import Row, yardstick

_COLUMNS = (
    *("policy", "seeds", "gap_closed", "worst_gap_closed", "pdp_ratio", "shortfall", "seeds_within"),
    *("regret", "pdp", "throughput", "slots", "seconds"),
)


def write(folder: Folder, runs: Sequence[Run], failures: Sequence[Row] = ()) -> dict[str, list[Row]]:
    """Write report.html and the CSV files; return the tables of the command's JSON, by their keys."""
    rule = references.rule_name(summary.by_agent(runs))
    tables, curves, page = (_suite_1 if folder.suite == 1 else _suite_2)(folder, runs, rule)
    each_run = [{"task": run.task_name, **run.row()} for run in runs]
    for name, rows in (tables | {"runs": each_run, "curves": curves}).items():
        folder.publish(f"{name}.csv", outputs.csv_text(rows))
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("ehrx_baselines", "benchmark"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    text = pages.get_template(f"suite{folder.suite}.html").render(
        page,
        rule=rule,
        failures=failures,
        agents={agent: own[0].settings for agent, own in summary.by_agent(runs).items()},
        versions=sorted({f"{name} {version}" for run in runs for name, version in run.versions.items()}),
        fewest_seeds=summary.FEWEST_SEEDS,
        **{
            each.__name__: functools.partial(each, suite=folder.suite)
            for each in (formatting.heading, formatting.cell, formatting.interval)
        },
    )
    folder.publish("report.html", text)
    return tables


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


def _suite_1(folder: Folder, runs: Sequence[Run], rule: str) -> tuple[dict[str, list[Row]], list[Row], Row]:
    rows = summary.summarise(runs)
    page = {
        "run_count": len(runs),
        "overview": [*summary.by_agent(runs), rule],
        "sections": [_section(folder, own, rows, rule) for own in summary.by_task(runs).values()],
        "shortfall": summary.SHORTFALL_ALLOWED,
        "pdp_ratio": summary.PDP_RATIO_ALLOWED,
        "wall_clock": any(run.clock == "wall" for run in runs),
    }
    return {"summary": rows}, curve_rows(runs), page


def _section(folder: Folder, runs: Sequence[Run], summaries: Sequence[Row], rule: str) -> dict[str, Any]:
    name, task = runs[0].task_name, runs[0].task
    scale, best = yardstick(task), references.best_rule(task, folder.cache)
    agents = {} if best is None else {rule: {"policy": rule, **scale.score(best)}}
    agents |= {row["policy"]: row for row in summaries if row["task"] == name}
    rows = [*scale.reference_rows(), *agents.values()]
    return {
        "name": name,
        "task": task,
        "link": link_line(task.link),
        "legend": scale.legend,
        "agents": agents,
        "headline": formatting.present(rows, ("gap_closed", "pdp_ratio", "regret"))[0],
        "columns": formatting.present(rows, _COLUMNS),
        "rows": rows,
        "notes": [f"{run.agent}, seed {run.seed}: {note}" for run in runs for note in run.notes],
        "progress": _embedded(learning.regret_and_frontier(runs)),
        "maps": _embedded(learning.maps_and_losses(runs)),
    }


def _suite_2(folder: Folder, runs: Sequence[Run], _: str) -> tuple[dict[str, list[Row]], list[Row], Row]:
    result = standings.of(folder, runs)
    page = {
        "slots": result.slots,
        "trials": len({(run.task_name, run.seed) for run in runs}),
        "standard": result.standard,
        "scores": ranking.SCORES,
        "ranking": result.ranking,
        "apart": standings.why_apart,
        "pairs": {(row["policy"], row["over"]): row for row in result.improvement},
        "summary": {(row["task"], row["policy"]): row for row in result.summary},
        "families": {
            name: FAMILIES[name].text if name in FAMILIES else link_line(own[0].task.link)
            for name, own in summary.by_task(runs).items()
        },
        "notes": _notes(runs),
        "overview": _embedded(trials.overview(result.ranking, result.runs)),
        "by_family": _embedded(trials.regret_by_family(result.ranking, result.runs)),
    }
    tables = {"ranking": result.ranking, "summary": result.summary, "improvement": result.improvement}
    return tables, [row for run in runs for row in _metered_rows(run)], page


def _metered_rows(run: Run) -> Iterable[Row]:
    assert run.trial is not None
    marks = sorted({*run.trial.marks, run.trial.slots})
    for slots, regret in zip(marks, run.trial.cumulative(marks, run.row()["regret"]).tolist(), strict=True):
        yield {
            "task": run.task_name,
            "policy": run.agent,
            "seed": run.seed,
            "slots": slots,
            "cumulative_regret": regret,
        }


def _notes(runs: Sequence[Run]) -> list[str]:
    counts = Counter((run.agent, note) for run in runs for note in run.notes)
    return [f"{agent}, in {count} of its trials: {note}" for (agent, note), count in counts.items()]


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(style.encoded(figure, "png", dpi=110)).decode()
