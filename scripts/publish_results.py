"""Ship a full benchmark: copy seed 0's policies into the package, and rewrite the tables of docs/results.md.

ehrx benchmark --out results/benchmark
python scripts/publish_results.py results/benchmark
"""

import sys
from pathlib import Path

from ehrx_agents import trained
from ehrx_baselines import formatting
from ehrx_baselines.benchmark import summary
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.scoring import Row, yardstick

MARK = "<!-- The tables below are written by scripts/publish_results.py. -->"
SHIPPED = ("regret", "pdp", "throughput")


def table(rows: list[Row], keys: list[str], prefix: str = "") -> str:
    headings = ["task", "policy", *(prefix + formatting.heading(key) for key in keys)]
    lines = [headings, ["---"] * 2 + ["--:"] * len(keys)]
    lines += [
        [row["task"], row["policy"], *(formatting.cell(row, key, key not in SHIPPED) for key in keys)]
        for row in rows
    ]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


runs = Folder(Path(sys.argv[1])).runs()
first = [run for run in runs if run.seed == 0]
for run in first:
    (trained.FOLDER / run.task_name).mkdir(parents=True, exist_ok=True)
    run.policy.save(trained.FOLDER / run.task_name / f"{run.agent}.json")
shipped = [
    {"task": run.task_name, "policy": run.agent, **yardstick(run.task).score(run.policy)} for run in first
]
rows = summary.summarise(runs)
penalised, constrained = ([row for row in rows if ("shortfall" in row) == floor] for floor in (False, True))
sections = {
    "At penalty 5": table(penalised, ["seeds", "gap_closed", "worst_gap_closed", "regret", "seconds"]),
    "Under a floor": table(constrained, ["seeds", "pdp_ratio", "shortfall", "seeds_within", "seconds"]),
    "Shipped policies": table(shipped, list(SHIPPED), "shipped "),
}
page = Path(__file__).parents[1] / "docs" / "results.md"
tables = "".join(f"\n## {title}\n\n{body}" for title, body in sections.items())
page.write_text(page.read_text().partition(MARK)[0] + MARK + "\n" + tables)
