"""The result of a benchmark, and its files: one HTML page that needs no other file, and CSV."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from ehrx_baselines import display, formatting, outputs, references
from ehrx_baselines.benchmark import summary
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.runs import Run
from ehrx_baselines.benchmark.suite import Results, Suite
from ehrx_baselines.scoring import Row
from ehrx_baselines.tables import Table
from ehrx_gym import Policy, files


@dataclass(frozen=True, repr=False, eq=False)
class Report(display.Displayed):
    """What `run_benchmark` returns. Its tables have the columns of the CSV files of the same names.

    Attributes:
        ranking: a row for each entrant, best first. It is empty in suite 1, which ranks nobody.
        runs: a row for each of your runs.
        summary: a row for each task and entrant.
        improvement: for each pair of entrants, the share of trials in which one scores above the other.
        curves: each run's cumulative regret or, in suite 1, its checkpoints.
        failures: the task, policy, seed, error and traceback of each run that failed.
        policies: each run's `Policy`, by (task, entrant, seed).
    """

    suite: Suite
    finished: list[Run]
    results: Results
    failed: list[Row]
    planned: int

    @property
    def ranking(self) -> pd.DataFrame:
        return pd.DataFrame(self.results.tables.get("ranking"))

    @property
    def runs(self) -> pd.DataFrame:
        return pd.DataFrame(self._each_run())

    @property
    def summary(self) -> pd.DataFrame:
        return pd.DataFrame(self.results.tables["summary"])

    @property
    def improvement(self) -> pd.DataFrame:
        return pd.DataFrame(self.results.tables.get("improvement"))

    @property
    def curves(self) -> pd.DataFrame:
        return pd.DataFrame(self.suite.curves(self.finished))

    @property
    def failures(self) -> pd.DataFrame:
        return pd.DataFrame(self.failed, columns=["task", "policy", "seed", "error", "traceback"])

    @property
    def policies(self) -> dict[tuple[str, str, int], Policy]:
        return {(run.task_name, run.agent, run.seed): run.policy for run in self.finished}

    def figure(self) -> Figure:
        """Draw the ranking and the cumulative regret or, in suite 1, the first task's learning curves."""
        self._require_runs()
        return self.suite.figure(self.finished, self.results)

    def save(self, folder: files.PathLike) -> None:
        """Write report.html, the CSV files and the traceback of any failed run in `folder`."""
        self._require_runs()
        target = Folder(outputs.prepare_folder(Path(folder)), self.suite)
        tables = self.results.tables | {"runs": self._each_run(), "curves": self.suite.curves(self.finished)}
        with outputs.one_result():
            for name, rows in tables.items():
                target.publish(f"{name}.csv", outputs.csv_text(rows))
            target.publish("report.html", self._page(target.cache))
        for failure in self.failed:
            target.store_failure(failure)

    def _require_runs(self) -> None:
        if not self.finished:
            raise ValueError(f"every run failed, the first with {self.failed[0]['error']}; see .failures")

    def _each_run(self) -> list[Row]:
        return [run.key | run.row() for run in self.finished]

    def _shown_figure(self) -> Figure | None:
        return self.figure() if self.finished else None

    def _parts(self) -> Sequence[Table | str]:
        if not self.failed:
            return self.results.parts
        first = self.failed[0]
        failed = f"{len(self.failed)} of {self.planned} runs failed, the first with {first['error']}."
        return [*self.results.parts, failed]

    def _page(self, cache: Path) -> str:
        runs, columns = self.finished, self.suite.columns
        pages = jinja2.Environment(
            loader=jinja2.PackageLoader("ehrx_baselines", "benchmark"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
        )
        pages.filters["embedded"] = display.embedded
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
            under_the_floor=formatting.UNDER_THE_FLOOR,
        )
