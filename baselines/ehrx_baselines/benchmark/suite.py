"""What a suite defines. The code that plans, runs, stores and reports asks the suite, whichever it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from ehrx_agents import Task
from ehrx_baselines import formatting
from ehrx_baselines.benchmark import ranking
from ehrx_baselines.benchmark.runs import Job, Learnt, Point, Run
from ehrx_baselines.benchmark.suites import Family
from ehrx_baselines.scoring import Row, scorer_of
from ehrx_baselines.tables import Table
from ehrx_baselines.wording import option
from ehrx_gym import Link

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Results:
    """What a suite makes of some runs.

    Attributes:
        tables: by the name of their CSV file, which is also their key in the command's JSON.
        parts: the table to show first, and the sentences that go under it.
        scores: the row of each run or trial that the tables sum up.
    """

    tables: dict[str, list[Row]]
    parts: list[Table | str]
    scores: list[Row]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle has one `curve` in a row, where there are now several, and no worst family."""
        for row in state["scores"]:
            if "curve" in row:
                row["curves"] = {"regret": row.pop("curve")}
        for row in state["tables"].get("ranking", ()):
            row |= ranking.worst_family([each for each in state["scores"] if each["policy"] == row["policy"]])
        vars(self).update(state)


class Suite(ABC):
    """Tasks, our learners for them, and the rules by which an entrant is run and scored."""

    number: ClassVar[int]
    tasks: ClassVar[Mapping[str, Task | Family]]
    learners: ClassVar[Mapping[str, Any]]
    optional: ClassVar[Sequence[str]] = ()  # those of the learners that run only if they are named
    run_type: ClassVar[type[Run]] = Run
    usage: ClassVar[str]  # the form of a user's function, for errors
    folder: ClassVar[Path]  # where the command writes by default
    template: ClassVar[str]  # of the report's page
    columns: ClassVar[formatting.Columns]

    @abstractmethod
    def seed_count(self, task: Task | Family) -> int:
        """How many seeds, counted from 0, the suite runs on a task."""

    @abstractmethod
    def budget(self, slots: int | None) -> tuple[int | None, Row]:
        """What `slots` means here: the length of a trial, and the settings of the entrants."""

    def custom(self, task: Any) -> Any:
        """The user's own link, task or model, in the form that a job has."""
        if not isinstance(task, Link | Task):
            raise ValueError(f"suite {self.number} runs on links; for a model, give {option('suite', 4)}")
        self.check_custom(task := task if isinstance(task, Task) else Task(task))
        return task

    def recorded(self, task: Any) -> Any:
        """What a run keeps of its job's task."""
        return task

    def check_custom(self, task: Task) -> None:
        """Refuse a task of the user's that the suite cannot score."""
        scorer_of(task)  # an infeasible floor stops here

    def takes(self, job: Job) -> bool:
        """Whether the job's entrant solves its kind of problem."""
        return True

    @abstractmethod
    def prepare(self, job: Job) -> None:
        """Raise now whatever would stop one of our learners from starting."""

    @abstractmethod
    def learn(
        self, job: Job, function: Callable[..., Any] | None, on_point: Callable[[Point], None]
    ) -> Learnt:
        """Do the job with the user's `function`, or without one, with our learner."""

    def reported(self, runs: Sequence[Run], seeds: set[int]) -> list[Run]:
        """Those of a folder's runs that belong in the report of a benchmark on `seeds`."""
        return list(runs)

    @abstractmethod
    def results(self, runs: Sequence[Run], cache: Path | None, failed: Sequence[Row] = ()) -> Results:
        """The tables. `cache` is a folder for what takes long to find; `failed` names the runs that did."""

    @abstractmethod
    def curves(self, runs: Sequence[Run]) -> list[Row]:
        """The rows of curves.csv."""

    @abstractmethod
    def figure(self, runs: Sequence[Run], results: Results) -> "Figure":
        """The figure that sums up the results."""

    @abstractmethod
    def figure_of_run(self, run: Run) -> "Figure":
        """The figure of one run by itself."""

    @abstractmethod
    def page(self, runs: Sequence[Run], results: Results, cache: Path | None) -> Row:
        """The values that `template` needs."""
