"""Suite 2: one receiver learns while it works, on a link that it is not told. Suites 3 and 4 build on it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np

from ehrx_agents import Task, online, registry
from ehrx_baselines import formatting, references
from ehrx_baselines.benchmark import published, ranking, summary
from ehrx_baselines.benchmark.disguise import Disguise
from ehrx_baselines.benchmark.runs import Job, Learnt, Point, Run, cpu_seconds
from ehrx_baselines.benchmark.suite import Results, Suite
from ehrx_baselines.benchmark.suites import FAMILIES, TRIAL_SEEDS, TRIAL_SLOTS, Family, conditions
from ehrx_baselines.benchmark.trial import CHECKPOINTS, Receiver, RegretCurve, Trial
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import Row, scorer_of
from ehrx_baselines.tables import Table
from ehrx_baselines.wording import counted, option
from ehrx_gym import Policy, evaluate
from ehrx_gym.base import checks, progress
from ehrx_gym.base.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ehrx_baselines.benchmark.trial_plots import Frame

Reference: TypeAlias = Callable[[Task, Path | None], Policy | None]  # from a task and a folder for a cache

NO_LEARNING = "no learning"
_TOLD = {
    "rules": "told the receiver's rules",
    "link": "told the whole link, so it learns nothing",
    "receiver": "a fixed rule from knowledge of the receiver, which takes no step",
}
_PUBLISHED = (
    "Published scores on the same trials. These are the online learners, and not the algorithms of the same "
    "names in ehrx train."
)
_ROUGH = "From so few trials the ranks are rough."


class OnlineSuite(Suite):
    """It ranks entrants by the regret that they meet while they learn."""

    number, tasks, learners = 2, FAMILIES, online.LEARNERS
    usage = "function(trial, seed) returns agent(obs, mask)"
    folder, template = Path("results/suite2"), "suite2.html"
    columns = formatting.OF_TRIALS
    beside: ClassVar[ranking.Metrics] = {}  # the further columns of the ranking
    slots: ClassVar[int] = TRIAL_SLOTS
    measures: ClassVar[str] = (
        "This suite measures how well a receiver can be run. Knowledge of the receiver is allowed, and is "
        "most of the score; suite 4 ranks general algorithms."
    )
    meaning: ClassVar[str] = "The share of the gap from myopic to optimal that is closed"

    def seed_count(self, task: Task | Family) -> int:
        return TRIAL_SEEDS

    def budget(self, slots: int | None) -> tuple[int | None, Row]:
        return checks.whole(option("slots"), self.slots if slots is None else slots, 1), {}

    def check_custom(self, task: Task) -> None:
        if task.min_throughput is not None:
            raise ValueError(
                f"suite 2 scores the reward and takes no floor; leave out {option('min_throughput')}, "
                f"or give {option('suite', 3)}"
            )
        if scorer_of(task).gap_closed(0.0) is None:
            raise ValueError(
                "the myopic policy is optimal on this link, so there is no gap to close; choose another"
            )

    def prepare(self, job: Job) -> None:
        if job.entrant.needs_torch:
            registry.require_torch(job.entrant.name)

    def learn(
        self, job: Job, function: Callable[..., Any] | None, on_point: Callable[[Point], None]
    ) -> Learnt:
        """Let the entrant learn on a metered receiver, and evaluate the agent that it returns exactly."""
        policy, metered, seconds = self._tried(job, function, job.task, job.seed)
        result = evaluate(policy)
        return Learnt(
            policy, [Point(metered.checkpoints[-1], seconds, result.throughput, result.drop_rate)], metered
        )

    def _tried(
        self, job: Job, function: Callable[..., Any] | None, task: Task | Disguise, seed: int
    ) -> tuple[Any, RegretCurve, float]:
        """The policy of an entrant that is given this `seed`, the meter's readings, and the CPU seconds."""
        assert job.trial_slots is not None
        receiver = Receiver(task, job.trial_slots, conditions(job.task_name, job.seed))
        name = job.entrant.name
        start = cpu_seconds()
        if function is None:
            rules = online.rules_of(job.task.link) if self.learners[name].told_rules else None
            agent = online.learn(name, Trial(receiver), seed, job.entrant.settings, rules)
        else:
            agent = function(Trial(receiver), seed)
        seconds = cpu_seconds() - start - receiver.setup_seconds
        return *receiver.finish(agent), seconds

    def reported(self, runs: Sequence[Run], seeds: set[int]) -> list[Run]:
        """Seeds for tuning are reported only when asked for, and the suite's own otherwise."""
        own = range(TRIAL_SEEDS) if min(seeds) < TRIAL_SEEDS else ()
        return [run for run in runs if run.seed in seeds or run.seed in own]

    def results(
        self, runs: Sequence[Run], cache: Path | None, failed: Sequence[Row] = (), with_published: bool = True
    ) -> Results:
        ran = summary.by_agent(runs)
        # A row of ours gives way to a user's entrant of that name.
        names = {"thresholds": references.rule_name(ran)}
        names[NO_LEARNING] = f"{NO_LEARNING}-published" if NO_LEARNING in ran else NO_LEARNING
        # A trial counts even if every entrant failed it, or one would be ranked on those that it survived.
        trials = _trials(runs) | {(row["task"], row["seed"]) for row in failed} & self.standard_trials()
        shipped = (
            list(self._published(runs, trials, names)) if with_published and self._are_standard(runs) else []
        )
        scores = [*map(self.scores, runs), *(shipped or self._of_references(runs, names, cache))]
        told = {
            names.get(name, name): "receiver" if name == NO_LEARNING else "link" for name in self.references()
        }
        for name in (name for name, learner in self.learners.items() if learner.told_rules):
            told |= {name: "rules", f"{name}-published": "rules"}
        places = ranking.rank(scores, told, self.beside)
        tables = {
            "ranking": places,
            "summary": summary.summarise(scores),
            "improvement": ranking.improvements(scores),
        }
        shown = [
            row | {"policy": formatting.marked(row), "worst_family": formatting.worst_family(row)}
            for row in places
        ]
        keys = ("rank", "policy", *ranking.SCORES, "seconds", "worst_family", *self.beside)
        headline = Table(shown, keys, self.columns)
        notes = _notes(self.meaning.format(self.baseline(runs)), places, self._which_trials(runs, places))
        return Results(tables, [headline, *notes, self.measures], scores)

    def references(self) -> Mapping[str, Reference]:
        """The policies that stand beside the entrants, by name."""
        return {
            "thresholds": references.best_rule,
            NO_LEARNING: lambda task, _: references.fixed_rule(task.link),
        }

    def baseline(self, runs: Sequence[Run]) -> str:
        """The name of the policy that scores 0 in these runs."""
        return "myopic"

    def described(self, task: Task) -> str:
        """A user's own task in words."""
        return link_line(task.link)

    def sums(self, run: Run, slots: Any) -> dict[str, Floats]:
        """What adds up over a trial, after so many `slots`."""
        return {"regret": metered_in(run).cumulative(slots, run.row()["regret"])}

    def scales(self, task: Task) -> dict[str, float]:
        """For each of the `sums` that is drawn, the rate per slot that scores 0."""
        return {"regret": scorer_of(task).gap}

    def scores(self, run: Run) -> Row:
        """The trial's scores. Its `curves` have the `sums` at even steps, as shares of those that score 0."""
        slots = metered_in(run).slots
        sums = self.sums(run, np.linspace(0, slots, CHECKPOINTS + 1))
        curves = {name: sums[name] / (slots * rate) for name, rate in self.scales(run.task).items()}
        return run.key | run.row() | {"published": False, "curves": curves}

    def _of_references(
        self, runs: Sequence[Run], names: Mapping[str, str], cache: Path | None
    ) -> Iterator[Row]:
        """Each reference on each trial, as an entrant that returns it before its first slot."""
        trials = list({(run.task_name, run.seed): run for run in runs}.values())
        for run in progress.track("finding the reference policies", trials):
            unused = metered_in(run).unused()
            for name, find in self.references().items():
                if policy := find(run.task, cache):
                    result = evaluate(policy)
                    curve = [Point(0, 0.0, result.throughput, result.drop_rate)]
                    entered = replace(run, agent=names.get(name, name), curve=curve, trial=unused)
                    yield self.scores(entered) | {"seconds": None}

    def standard_trials(self) -> set[tuple[str, int]]:
        """The family and the seed of each trial of the suite."""
        return {(family, seed) for family in self.tasks for seed in range(TRIAL_SEEDS)}

    def _are_standard(self, runs: Sequence[Run]) -> bool:
        return _trials(runs) <= self.standard_trials() and metered_in(runs[0]).slots == self.slots

    def _which_trials(self, runs: Sequence[Run], places: Sequence[Row]) -> str:
        """A caution for trials other than exactly the suite's."""
        if not self._are_standard(runs):
            return "These are not the suite's standard trials, so no published scores stand beside them."
        count, whole = places[0]["trials"], len(self.standard_trials())
        return f"These are {count} of the suite's {whole} standard trials." if count < whole else ""

    def _published(
        self, runs: Sequence[Run], trials: set[tuple[str, int]], names: Mapping[str, str]
    ) -> Iterator[Row]:
        """Our scores on the same trials, except where a learner ran here with its usual settings."""
        ran = summary.by_agent(runs)
        done = {(run.task_name, run.seed, run.agent) for run in runs}
        for row in published.scores(self.number):
            name = names.get(row["policy"], row["policy"])
            if name in ran and ran[name][0].settings != asdict(self.learners[name].settings):
                name += "-published"
            if (row["task"], row["seed"]) in trials and (row["task"], row["seed"], name) not in done:
                yield row | {"policy": name, "seconds": None, "published": True}

    def curves(self, runs: Sequence[Run]) -> list[Row]:
        rows = []
        for run in runs:
            slots = np.unique([*metered_in(run).checkpoints, metered_in(run).slots])
            columns = {"slots": slots} | {
                f"cumulative_{name}": each for name, each in self.sums(run, slots).items()
            }
            rows += [
                run.key | {name: each.item(at) for name, each in columns.items()} for at in range(len(slots))
            ]
        return rows

    def figure(self, runs: Sequence[Run], results: Results) -> "Figure":
        from ehrx_baselines.benchmark import trial_plots

        return trial_plots.overview(results.tables["ranking"], results.scores, self._frame(runs))

    def figure_of_run(self, run: Run) -> "Figure":
        from ehrx_baselines.benchmark import trial_plots

        return trial_plots.by_family(
            [{"policy": run.agent, "told": None}], [self.scores(run)], self._frame([run])
        )

    def _frame(self, runs: Sequence[Run]) -> "Frame":
        from ehrx_baselines.benchmark import trial_plots

        return trial_plots.Frame(metered_in(runs[0]).slots, self.baseline(runs))

    def page(self, runs: Sequence[Run], results: Results, cache: Path | None) -> Row:
        from ehrx_baselines.benchmark import trial_plots

        slots, places = metered_in(runs[0]).slots, results.tables["ranking"]
        notes = Counter((run.agent, note) for run in runs for note in run.notes)
        kinds = {name: each.text for name, each in self.tasks.items() if isinstance(each, Family)}
        return {
            "slots": slots,
            "measures": self.measures,
            "trials": counted(max(row["trials"] for row in places), "trial"),
            "baseline": self.baseline(runs),
            "which_trials": self._which_trials(runs, places),
            "rough": _ROUGH if _is_rough(places) else "",
            "scores": ranking.SCORES,
            "beside": self.beside,
            "flattered": any(formatting.is_flattered(row, key) for row in places for key in self.beside),
            "ranking": places,
            "marked": formatting.marked,
            "worst_family": formatting.worst_family,
            "published": _PUBLISHED if any(row["published"] for row in places) else "",
            "apart": _why_apart,
            "pairs": {(row["policy"], row["over"]): row for row in results.tables["improvement"]},
            "summary": {(row["task"], row["policy"]): row for row in results.tables["summary"]},
            "families": {run.task_name: kinds.get(run.task_name) or self.described(run.task) for run in runs},
            "notes": [f"{agent}, in {count} of its trials: {note}" for (agent, note), count in notes.items()],
            "overview": self.figure(runs, results),
            "by_family": trial_plots.by_family(places, results.scores, self._frame(runs)),
        }


def _trials(runs: Sequence[Run]) -> set[tuple[str, int]]:
    return {(run.task_name, run.seed) for run in runs}


def metered_in(run: Run) -> RegretCurve:
    """What the meter read in a trial."""
    assert run.trial is not None
    return run.trial


def _notes(meaning: str, places: Sequence[Row], which_trials: str) -> Iterator[str]:
    brackets = "with 95% intervals"
    if places[0]["gap_closed_low"] is None:
        brackets = f"with no interval from fewer than {summary.FEWEST_SEEDS} seeds"
    yield (
        f"{meaning}: interquartile means over "
        f"{counted(max(row['trials'] for row in places), 'trial')}, {brackets}. {which_trials}"
    ).rstrip()
    ranks = [row["rank"] for row in places if row["rank"]]
    if len(set(ranks)) < len(ranks):
        yield "Entrants that a paired bootstrap cannot tell apart share a rank."
    if _is_rough(places):
        yield _ROUGH
    if any(row["published"] for row in places):
        yield f"† {_PUBLISHED}"
    for row in places:
        if reason := _why_apart(row):
            count = "" if row["complete"] else f" (it has {row['trials']})"
            yield f"No rank for {row['policy']}: {reason}{count}."


def _is_rough(places: Sequence[Row]) -> bool:
    ranked = [row for row in places if row["rank"]]
    return len(ranked) > 1 and (ranked[0]["gap_closed_low"] is None or ranked[0]["trials"] < TRIAL_SEEDS)


def _why_apart(row: Row) -> str:
    """Why a row of the ranking has no rank; empty if it has one."""
    return _TOLD.get(row["told"], "") if row["complete"] else "lacks trials that others have"
