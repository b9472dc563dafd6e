"""The result of a benchmark, and its files: one HTML page that needs no other file, and CSV."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
from ehrx_gym.base import files


@dataclass(frozen=True, repr=False, eq=False)
class Report(display.Displayed):
    """The result of a benchmark, as `run_benchmark` returns it.

    Printing it shows the ranking, or in suite 1 the summary, and a notebook also shows its figure. The tables
    are pandas DataFrames with the columns of the CSV files of the same names. In each, the column `policy`
    holds the entrant's name, and columns that end in `_low` and `_high` bound a 95% interval.

    Example:
        >>> from ehrx_baselines import run_benchmark
        >>> def never_acks(trial, seed):
        ...     return lambda obs, mask: 2 if mask[2] else 0  # sample if possible, or else idle
        >>> report = run_benchmark({"mine": never_acks}, tasks=["paper"], seeds=1)
        >>> report.runs[["task", "policy", "seed", "pdp"]].round(3).values.tolist()
        [['paper', 'mine', 0, 0.06]]
        >>> list(report.policies), len(report.failures)
        ([('paper', 'mine', 0)], 0)
    """

    suite: Suite
    finished: list[Run]
    results: Results
    failed: list[Row]
    planned: int

    @property
    def ranking(self) -> pd.DataFrame:
        """A row for each entrant, with the best while learning first. It is empty in suite 1.

        `online_gap_closed` (while learning) and `gap_closed` (at the end) are interquartile means over all
        trials. `worst_family` is the task on which the first is lowest, and `worst_family_gap_closed` is its
        value there. Entrants that cannot be told apart share a `rank`. A row that is there for comparison or
        lacks a trial has none. `published` marks the scores that come with the package.
        """
        return pd.DataFrame(self.results.tables.get("ranking"))

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each finished run, with its `task`, `policy`, `seed` and scores.

        The published scores are not among them; `published_scores` has those.
        """
        return pd.DataFrame(self._each_run())

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each task and entrant, with interquartile means over the seeds and the worst seed."""
        return pd.DataFrame(self.results.tables["summary"])

    @property
    def improvement(self) -> pd.DataFrame:
        """The probability of improvement, with a row for each ordered pair of entrants.

        It is the share of trials in which `policy` scores above `over`, where a tie counts half. The table is
        empty in suite 1.
        """
        return pd.DataFrame(self.results.tables.get("improvement"))

    @property
    def curves(self) -> pd.DataFrame:
        """The learning curves of all runs, each as in `TrialResult.curve`, by `task`, `policy` and `seed`."""
        return pd.DataFrame(self.suite.curves(self.finished))

    @property
    def failures(self) -> pd.DataFrame:
        """A row for each run that failed, with its `task`, `policy`, `seed`, `error` and `traceback`."""
        return pd.DataFrame(self.failed, columns=["task", "policy", "seed", "error", "traceback"])

    @property
    def policies(self) -> dict[tuple[str, str, int], Any]:
        """The policy that each run ended with, as in `TrialResult.policy`, by `(task, entrant, seed)`."""
        return {(run.task_name, run.agent, run.seed): run.policy for run in self.finished}

    def figure(self) -> Figure:
        """Draw the ranking and the cumulative regret or, in suite 1, the first task's learning curves.

        Returns:
            A new Matplotlib figure. Its `savefig` writes it to a file.

        Raises:
            ValueError: When every run failed.
        """
        self._require_runs()
        return self.suite.figure(self.finished, self.results)

    def save(self, folder: files.PathLike) -> None:
        """Write report.html, each table as a CSV file, and the traceback of each run that failed.

        The page needs no other file. The runs themselves are not written; to keep them, and to resume a
        benchmark, give `run_benchmark` a folder as `out`.

        Args:
            folder: The folder to write in. It is made if it does not exist.

        Raises:
            ValueError: When every run failed, or the folder cannot be written.
        """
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
