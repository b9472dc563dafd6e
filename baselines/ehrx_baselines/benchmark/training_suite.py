"""Suite 1: an agent is given the link, trains at length, and returns a policy."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ehrx_agents import Task, registry
from ehrx_agents.task import Checkpoint
from ehrx_baselines import formatting, references
from ehrx_baselines.benchmark import summary
from ehrx_baselines.benchmark.entrants import Entrant, Entrants, enter
from ehrx_baselines.benchmark.runs import Job, Learnt, Point, Run, cpu_seconds
from ehrx_baselines.benchmark.suite import Results, Suite
from ehrx_baselines.benchmark.suites import TASKS, Family
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import Row, scorer_of
from ehrx_baselines.tables import Table
from ehrx_gym import Link, Policy, evaluate
from ehrx_gym.scoring.references import SHORTFALL_ALLOWED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADLINE = (
    *("task", "policy", "seeds", "gap_closed", "worst_gap_closed"),
    *("regret", "shortfall", "pdp_ratio", "seeds_within", "seconds"),
)
_ON_THE_PAGE = (
    *("policy", "seeds", "gap_closed", "worst_gap_closed", "pdp_ratio", "shortfall", "worst_shortfall"),
    *("seeds_within", "regret", "pdp", "throughput", "slots", "seconds"),
)


class TrainingSuite(Suite):
    """It shows whether a learner can reach the optimum at all, and ranks nobody."""

    number, tasks, learners = 1, TASKS, registry.LEARNERS
    usage = "function(task, seed) returns a Policy"
    folder, template = Path("results/benchmark"), "suite1.html"
    columns = formatting.PLAIN

    def default_agents(self, task: Task) -> list[str]:
        """The agents that train on one task when none is named."""
        return ["ppo", "dqn"] if task.min_throughput is None else ["ppo-lagrangian"]

    def enter_for(self, task: Task, agents: Entrants, settings: Mapping[str, Any]) -> list[Entrant]:
        """Entrants that can start on one task, with the defaults that suit the slots that they are given."""
        entrants = enter(agents, settings, self, follow_slots=True)
        for entrant in entrants:
            self.prepare(Job(self, "custom", task, entrant, 0))
        return entrants

    def seed_count(self, task: Task | Family) -> int:
        return 10 if isinstance(task, Task) and task.link == Link() else 5

    def budget(self, slots: int | None) -> tuple[int | None, Row]:
        return None, {} if slots is None else {"slots": slots}

    def takes(self, job: Job) -> bool:
        return not job.entrant.is_ours or self.learners[job.entrant.name].takes(job.task)

    def prepare(self, job: Job) -> None:
        if job.entrant.is_ours:
            registry.prepare(job.entrant.name, job.task)

    def learn(
        self, job: Job, function: Callable[..., Any] | None, on_point: Callable[[Point], None]
    ) -> Learnt:
        """Train on a known link, and evaluate each checkpoint exactly."""
        curve: list[Point] = []
        latest: list[Policy] = []
        scoring = 0.0

        def checkpoint(slots: int, policy: Policy) -> None:
            nonlocal scoring
            now = cpu_seconds()
            result = evaluate(policy)
            curve.append(Point(int(slots), now - start - scoring, result.throughput, result.drop_rate))
            latest[:] = [policy]
            on_point(curve[-1])
            scoring += cpu_seconds() - now

        start, entrant = cpu_seconds(), job.entrant
        if function is None:
            policy = registry.train(
                entrant.name, job.task, job.seed, checkpoint=checkpoint, **entrant.settings
            )
        else:
            policy = _policy_from(function, job, checkpoint)
        if latest != [policy]:
            checkpoint(curve[-1].slots if curve else 0, policy)
        return Learnt(policy, curve)

    def results(self, runs: Sequence[Run], cache: Path | None, failed: Sequence[Row] = ()) -> Results:
        scores = [run.key | run.row() for run in runs]
        # Only the page leaves out the intervals of few seeds, since programs read these keys as numbers.
        rows = summary.summarise(scores, fewest_seeds=1)
        return Results({"summary": rows}, [Table(rows, _HEADLINE, intervals=False)], scores)

    def curves(self, runs: Sequence[Run]) -> list[Row]:
        return [
            run.key
            | {"slots": point.slots, "seconds": point.seconds}
            | scorer_of(run.task).score_rates(point.throughput, point.drop_rate)
            for run in runs
            for point in run.curve
        ]

    def figure(self, runs: Sequence[Run], results: Results) -> "Figure":
        from ehrx_baselines.benchmark import learning_plots

        return learning_plots.regret_and_frontier([run for run in runs if run.task_name == runs[0].task_name])

    def figure_of_run(self, run: Run) -> "Figure":
        return self.figure([run], self.results([run], None))

    def page(self, runs: Sequence[Run], results: Results, cache: Path | None) -> Row:
        rule = references.rule_name(summary.by_agent(runs))
        tasks = summary.grouped(runs, lambda run: run.task_name).values()
        return {
            "any_floor": any(run.task.min_throughput is not None for run in runs),
            "run_count": len(runs),
            "overview": [*summary.by_agent(runs), rule],
            "sections": [_section(own, results.tables["summary"], rule, cache) for own in tasks],
            "shortfall": SHORTFALL_ALLOWED,
            "pdp_ratio": summary.PDP_RATIO_ALLOWED,
            "wall_clock": any(run.clock == "wall" for run in runs),
        }


def _policy_from(function: Callable[..., Any], job: Job, checkpoint: Checkpoint) -> Policy:
    name, task = job.entrant.name, job.task
    extra = {"checkpoint": checkpoint} if "checkpoint" in inspect.signature(function).parameters else {}
    try:
        policy = function(task, job.seed, **extra)
    except AttributeError as error:
        if error.obj is task and error.name in ("env", "slots"):
            raise ValueError(
                f"{name} asks a task for {error.name!r}, which only a trial has; "
                "run it with ehrx benchmark --suite 2, or --suite 3 for a throughput floor"
            ) from None
        raise
    if not isinstance(policy, Policy):
        raise ValueError(f"{name} must return a Policy, as Policy.from_callable makes one, not {policy!r}")
    if policy.link != task.link:
        raise ValueError(f"{name} returned a policy for another link; build it on task.link")
    return policy if type(policy) is Policy else Policy(policy.link, policy.probabilities)


def _section(runs: Sequence[Run], summaries: Sequence[Row], rule: str, cache: Path | None) -> Row:
    from ehrx_baselines.benchmark import learning_plots

    name, task = runs[0].task_name, runs[0].task
    scorer, best = scorer_of(task), references.best_rule(task, cache)
    agents = {} if best is None else {rule: {"policy": rule, **scorer.score(best)}}
    agents |= {row["policy"]: row for row in summaries if row["task"] == name}
    rows = [*scorer.reference_rows(), *agents.values()]
    return {
        "name": name,
        "task": task,
        "link": link_line(task.link),
        "legend": scorer.legend,
        "agents": agents,
        "headline": formatting.present(rows, ("gap_closed", "pdp_ratio", "regret"))[0],
        "columns": formatting.present(rows, _ON_THE_PAGE),
        "rows": rows,
        "notes": [f"{run.agent}, seed {run.seed}: {note}" for run in runs for note in run.notes],
        "progress": learning_plots.regret_and_frontier(runs),
        "maps": learning_plots.maps_and_losses(runs),
    }
