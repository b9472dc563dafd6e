"""Rewrite the tables of docs/results.md from whole benchmarks, of any of the suites.

python scripts/publish_results.py [results/suite2] [results/suite3] [results/suite4] [results/benchmark]

Suites 2 to 4 also give a figure in docs/images and the scores that ship, and suite 1 the policies that ship.
"""

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from pathlib import Path

from ehrx_agents import trained
from ehrx_baselines import TASKS
from ehrx_baselines.benchmark import published, ranking, trial_plots
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.online_suite import OnlineSuite
from ehrx_baselines.benchmark.registry import SUITES
from ehrx_baselines.benchmark.suite import Suite
from ehrx_baselines.formatting import cell, heading, worst_family
from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row, scorer_of

DOCS = Path(__file__).parents[1] / "docs"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    lines = [headings, ["---"] * labels + ["--:"] * (len(headings) - labels), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def matrix(corner: str, rows: Sequence[Row], text: Callable[[Row], str]) -> str:
    """Tasks down and policies across."""
    tasks, agents = (list(dict.fromkeys(row[key] for row in rows)) for key in ("task", "policy"))
    cells = {(row["task"], row["policy"]): text(row) for row in rows}
    return table(
        [corner, *agents], ([task, *(cells.get((task, each), "-") for each in agents)] for task in tasks)
    )


def ranked_suite(path: Path, suite: OnlineSuite) -> str:
    runs = (folder := Folder(path, suite)).runs()
    held = {(run.task_name, run.agent, run.seed, run.trial and run.trial.slots) for run in runs}
    ours = set(suite.learners) - set(suite.optional)
    whole = {(task, name, seed, suite.slots) for task, seed in suite.standard_trials() for name in ours}
    if held != whole or any(run.settings != asdict(suite.learners[run.agent].settings) for run in runs):
        sys.exit(f"{path} does not hold exactly the trials of suite {suite.number} for each of our learners")
    result = suite.results(runs, folder.cache, with_published=False)
    published.write(suite.number, result.scores)
    ranked = [row | {"worst_family": worst_family(row)} for row in result.tables["ranking"]]
    columns, image = suite.columns, f"images/suite{suite.number}.png"
    figure = trial_plots.overview(ranked, result.scores, trial_plots.Frame(suite.slots, suite.baseline(runs)))
    style.save(figure, DOCS / image, 110, named=True)
    keys = (*ranking.SCORES, "worst_family", "worst_gap_closed", *suite.beside, "seconds")
    places = (
        [str(row["rank"] or "-"), row["policy"], *(columns.cell(row, key) for key in keys)] for row in ranked
    )
    order = [row["policy"] for row in ranked]
    families = sorted(result.tables["summary"], key=lambda row: order.index(row["policy"]))
    return "\n".join(
        [
            table(["rank", "entrant", *map(columns.heading, keys)], places, labels=2),
            f"![Both scores of each entrant, and its cumulative curves]({image})\n",
            "By family, in per cent while learning / at the end:\n",
            matrix(
                "family", families, lambda row: " / ".join(f"{100 * row[key]:z.0f}" for key in ranking.SCORES)
            ),
        ]
    )


def suite_1(path: Path, suite: Suite) -> str:
    runs, shipped = Folder(path, suite).runs(), []
    rows = suite.results(runs, None).tables["summary"]
    whole = {run.task_name for run in runs} == set(TASKS)
    if not whole or any(row["seeds"] != suite.seed_count(TASKS[row["task"]]) for row in rows):
        sys.exit(f"{path} does not hold exactly the tasks and seeds of suite 1")
    for run in (run for run in runs if run.seed == 0):
        (trained.FOLDER / run.task_name).mkdir(parents=True, exist_ok=True)
        run.policy.save(trained.FOLDER / run.task_name / f"{run.agent}.json")
        shipped.append({"task": run.task_name, "policy": run.agent, **scorer_of(run.task).score(run.policy)})
    return suite_1_tables(rows, shipped)


def suite_1_tables(rows: Sequence[Row], shipped: Sequence[Row]) -> str:
    first = {(row["task"], row["policy"]): row for row in shipped}
    scores, metrics = ("pdp_ratio", "shortfall", "seeds_within"), ("pdp", "throughput")
    floors = (
        [row["task"], row["policy"], *(cell(row, key, key == "pdp_ratio") for key in scores)]
        + [cell(first[row["task"], row["policy"]], key) for key in metrics]
        for row in rows
        if "shortfall" in row
    )
    return "\n".join(
        [
            matrix(
                "gap closed (worst seed)",
                [row for row in rows if "gap_closed" in row],
                lambda row: f"{row['gap_closed']:.2%} ({row['worst_gap_closed']:.2%})",
            ),
            matrix(
                "shipped regret",
                [row for row in shipped if "shortfall" not in row],
                lambda row: cell(row, "regret"),
            ),
            table(
                ["task", "policy", *map(heading, scores), *(f"shipped {heading(key)}" for key in metrics)],
                floors,
                labels=2,
            ),
        ]
    )


def publish(suite: int, tables: str) -> None:
    page = DOCS / "results.md"
    start, end = f"<!-- scripts/publish_results.py writes suite {suite} from here -->", "<!-- to here -->"
    before, rest = page.read_text("utf-8").split(start)
    page.write_text(f"{before}{start}\n\n{tables}\n{end}{rest.split(end, 1)[1]}", "utf-8")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sys.exit(__doc__)):
        suite = SUITES[json.loads((path / "benchmark.json").read_bytes())["suite"]]
        publish(
            suite.number,
            ranked_suite(path, suite) if isinstance(suite, OnlineSuite) else suite_1(path, suite),
        )
