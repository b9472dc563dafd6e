"""Suite 3: the paper's constrained problem, learnt by one receiver on a link that it is not told."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ehrx_agents import Task, online
from ehrx_baselines.benchmark import ranking, summary
from ehrx_baselines.benchmark.floor_score import floor_score
from ehrx_baselines.benchmark.online_suite import OnlineSuite, Reference, metered_in
from ehrx_baselines.benchmark.runs import Job, Run
from ehrx_baselines.benchmark.suite import Results
from ehrx_baselines.benchmark.suites import FLOOR_FAMILIES
from ehrx_baselines.formatting import misses_the_floor
from ehrx_baselines.scoring import Row, scorer_of
from ehrx_baselines.wording import option
from ehrx_gym.base.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PENALTY = Task().drop_penalty
_AT_PENALTY = f"penalty-{_PENALTY:g}-optimal"
_FEWEST_SLOTS = 1000  # under which the meter's noise is as large as the differences between entrants


def _typical(key: str, trials: Sequence[Row]) -> Any:
    return summary.interquartile_mean([each[key] for each in trials])


_BESIDE: ranking.Metrics = {
    "online_shortfall": partial(_typical, "online_shortfall"),
    "shortfall": partial(_typical, "shortfall"),
    "worst_shortfall": lambda trials: max(each["shortfall"] for each in trials),
    "floor_held_share": lambda trials: 1 - sum(map(misses_the_floor, trials)) / len(trials),
    "pdp_ratio": partial(_typical, "pdp_ratio"),
}


class FloorSuite(OnlineSuite):
    """It ranks entrants by how near they keep to the least packet drop probability on a throughput floor."""

    number, tasks, learners = 3, FLOOR_FAMILIES, online.FLOOR_LEARNERS
    folder, template = Path("results/suite3"), "suite3.html"
    beside = _BESIDE
    meaning = "A score is 100% for the optimum, and 0% for the myopic policy and the optimum without a floor"

    def budget(self, slots: int | None) -> tuple[int | None, Row]:
        length, settings = super().budget(slots)
        if length is not None and length < _FEWEST_SLOTS:
            warnings.warn(
                f"in a trial of under {_FEWEST_SLOTS:,} slots, suite 3's score while learning is largely the "
                f"meter's noise; raise {option('slots')} before you compare entrants by it",
                RuntimeWarning,
                stacklevel=3,
            )
        return length, settings

    def check_custom(self, task: Task) -> None:
        if task.drop_penalty != _PENALTY:
            raise ValueError(
                f"suite 3 has a floor in place of a drop penalty; leave out {option('drop_penalty')}"
            )
        floor_score(task)

    def prepare(self, job: Job) -> None:
        if job.entrant.name == _AT_PENALTY:
            raise ValueError(
                f"{_AT_PENALTY!r} is reserved for a built-in policy; give your agent another name"
            )
        super().prepare(job)

    def references(self) -> Mapping[str, Reference]:
        return {
            _AT_PENALTY: lambda task, _: scorer_of(Task(task.link)).optimum.policy,
            **super().references(),
        }

    def sums(self, run: Run, slots: Any) -> dict[str, Floats]:
        """The regret; the violation, which is negative where the decodes are ahead of the floor; and the
        drops beyond the optimum's."""
        metered, last, best = metered_in(run), run.curve[-1], scorer_of(run.task).optimum.evaluation
        return super().sums(run, slots) | {
            "violation": floor_score(run.task).floor * slots
            - metered.cumulative(slots, last.throughput, "decodes"),
            "excess_drops": metered.cumulative(slots, last.drop_rate, "drops") - best.drop_rate * slots,
        }

    def scales(self, task: Task) -> dict[str, float]:
        score = floor_score(task)
        return super().scales(task) | {"violation": score.floor - score.free_throughput}

    def figure_of_run(self, run: Run) -> "Figure":
        from ehrx_baselines.benchmark import trial_plots

        return trial_plots.under_a_floor(self.scores(run), floor_score(run.task), self._frame([run]))

    def page(self, runs: Sequence[Run], results: Results, cache: Path | None) -> Row:
        from ehrx_baselines.benchmark import trial_plots

        places, frame = results.tables["ranking"], self._frame(runs)
        scales = {(run.task_name, run.seed): floor_score(run.task) for run in runs}
        return super().page(runs, results, cache) | {
            "at_penalty": _AT_PENALTY,
            "violation_by_family": trial_plots.by_family(places, results.scores, frame, "violation"),
            "frontiers": trial_plots.on_the_frontiers(places, results.scores, scales),
        }
