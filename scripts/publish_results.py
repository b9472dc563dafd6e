"""Rewrite the tables of docs/results.md from whole benchmarks, of either suite or of both.

python scripts/publish_results.py results/suite2 [results/benchmark]

Suite 2 also gives docs/images/suite2.png, and suite 1 the policies that ship with the package.
"""

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ehrx_agents import trained
from ehrx_baselines import TASKS
from ehrx_baselines.benchmark import ranking, standings, summary
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.suites import seed_count
from ehrx_baselines.formatting import cell, heading
from ehrx_baselines.plots import style, trials
from ehrx_baselines.scoring import Row, yardstick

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


def suite_2(folder: Folder) -> str:
    result = standings.of(folder, folder.runs())
    if not result.standard or not all(row["complete"] for row in result.ranking):
        sys.exit(f"{folder.path} does not hold exactly the trials of suite 2 for every entrant")
    style.save(trials.overview(result.ranking, result.runs), DOCS / "images" / "suite2.png", 110, named=True)
    keys = (*ranking.SCORES, "worst_gap_closed", "seconds")
    places = (
        [
            str(row["rank"] or f"told the {row['told']}"),
            row["policy"],
            *(cell(row, key, suite=2) for key in keys),
        ]
        for row in result.ranking
    )
    order = [row["policy"] for row in result.ranking]
    families = sorted(result.summary, key=lambda row: order.index(row["policy"]))
    return "\n".join(
        [
            table(["rank", "entrant", *(heading(key, suite=2) for key in keys)], places, labels=2),
            "![Both scores of each entrant, and its cumulative regret](images/suite2.png)\n",
            "By family, in per cent while learning / at the end:\n",
            matrix(
                "family", families, lambda row: " / ".join(f"{100 * row[key]:z.0f}" for key in ranking.SCORES)
            ),
        ]
    )


def suite_1(folder: Folder) -> str:
    runs, shipped = folder.runs(), []
    rows = summary.summarise(runs)
    whole = set(summary.by_task(runs)) == set(TASKS)
    if not whole or any(row["seeds"] != seed_count(TASKS[row["task"]]) for row in rows):
        sys.exit(f"{folder.path} does not hold exactly the tasks and seeds of suite 1")
    for run in (run for run in runs if run.seed == 0):
        (trained.FOLDER / run.task_name).mkdir(parents=True, exist_ok=True)
        run.policy.save(trained.FOLDER / run.task_name / f"{run.agent}.json")
        shipped.append({"task": run.task_name, "policy": run.agent, **yardstick(run.task).score(run.policy)})
    return suite_1_tables(rows, shipped)


def suite_1_tables(rows: Sequence[Row], shipped: Sequence[Row]) -> str:
    first = {(row["task"], row["policy"]): row for row in shipped}
    scores, figures = ("pdp_ratio", "shortfall", "seeds_within"), ("pdp", "throughput")
    floors = (
        [row["task"], row["policy"], *(cell(row, key, key == "pdp_ratio") for key in scores)]
        + [cell(first[row["task"], row["policy"]], key) for key in figures]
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
                ["task", "policy", *map(heading, scores), *(f"shipped {heading(key)}" for key in figures)],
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
        suite = json.loads((path / "benchmark.json").read_bytes())["suite"]
        publish(suite, (suite_1 if suite == 1 else suite_2)(Folder(path, suite)))
