"""The result of a benchmark, and its files: one HTML page that needs no other file, and CSV."""

import base64
from dataclasses import dataclass
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from ehrx_baselines import outputs, references
from ehrx_baselines.benchmark import summary
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.runs import Run
from ehrx_baselines.benchmark.suite import Results, Suite
from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row


@dataclass(frozen=True)
class Report:
    """The `finished` runs and what the suite makes of them, and those of the `planned` runs that `failed`."""

    suite: Suite
    finished: list[Run]
    results: Results
    failed: list[Row]
    planned: int

    def save(self, folder: Path) -> None:
        """Write report.html and the CSV files."""
        target, runs = Folder(folder, self.suite), self.finished
        each_run = [run.key | run.row() for run in runs]
        for name, rows in (
            self.results.tables | {"runs": each_run, "curves": self.suite.curves(runs)}
        ).items():
            target.publish(f"{name}.csv", outputs.csv_text(rows))
        target.publish("report.html", self._page(target.cache))

    def _page(self, cache: Path) -> str:
        runs, columns = self.finished, self.suite.columns
        pages = jinja2.Environment(
            loader=jinja2.PackageLoader("ehrx_baselines", "benchmark"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
        )
        pages.filters["embedded"] = _embedded
        return pages.get_template(self.suite.template).render(
            self.suite.page(runs, self.results, cache),
            rule=references.rule_name(summary.by_agent(runs)),
            failures=self.failed,
            agents={agent: own[0].settings for agent, own in summary.by_agent(runs).items()},
            versions=sorted({f"{name} {version}" for run in runs for name, version in run.versions.items()}),
            fewest_seeds=summary.FEWEST_SEEDS,
            heading=columns.heading,
            cell=columns.cell,
            interval=columns.interval,
        )


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(style.encoded(figure, "png", dpi=110)).decode()
