"""Trained agents beside the optimal and the simple policies, scored exactly or on a replayed trace."""

import logging
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ehrx_agents import Task
from ehrx_baselines import display, formatting, outputs, references
from ehrx_baselines.benchmark import isolation, learning_plots
from ehrx_baselines.benchmark import workers as pools
from ehrx_baselines.benchmark.entrants import Entrants
from ehrx_baselines.benchmark.runs import Job, Run, seeds_from
from ehrx_baselines.benchmark.training_suite import TrainingSuite
from ehrx_baselines.link_text import link_line
from ehrx_baselines.plots import harvests, style
from ehrx_baselines.scoring import Row, scorer_of
from ehrx_baselines.studies import replays
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import Reading, TraceOptions, read_for_link
from ehrx_baselines.tables import Table
from ehrx_baselines.wording import counted, option
from ehrx_gym import Policy
from ehrx_gym.base import checks, files, progress
from ehrx_gym.base.arrays import Floats
from ehrx_gym.link import as_toml

_log = logging.getLogger(__name__)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(display.Displayed):
    """The scores of trained agents and of reference policies on one link, as `compare` returns them.

    Printing it shows the table, and a notebook also shows its figure.

    Example:
        >>> from ehrx_baselines import compare
        >>> from ehrx_gym import Link
        >>> comparison = compare(Link(max_attempts=2, battery_capacity=10), agents=[])
        >>> comparison.table.policy.tolist()
        ['optimal', 'myopic', 'random', 'thresholds']
        >>> comparison.policies["optimal"].probabilities.shape
        (11, 2, 2, 4)
    """

    task: Task
    rows: list[Row]
    references: dict[str, Policy]
    runs: list[Run]
    failed: list[Row]
    replayed: tuple[int, float] | None  # the slots of a trace, and their mean harvest
    record: Row

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each reference policy and each run, and the columns of results.csv.

        Among them are `policy` (the name), `seed`, `pdp` (the packet drop probability), `throughput`,
        `reward`, `regret` and `gap_closed`, and under a floor `shortfall` and `pdp_ratio`. On a trace, `pdp`
        and `throughput` are replayed, with 95% intervals in the columns that end in `_low` and `_high`, and
        `predicted_pdp` and `predicted_throughput` take the place of the regret and the gap closed.
        """
        return pd.DataFrame(self.rows)

    @property
    def policies(self) -> dict[str, Policy]:
        """Each row's `ehrx_gym.Policy`, in a dict by name. A run's name has its seed, as in "ppo-seed0"."""
        return self.references | {f"{run.agent}-seed{run.seed}": run.policy for run in self.runs}

    @property
    def failures(self) -> pd.DataFrame:
        """A DataFrame with the `policy`, `seed`, `error` and `traceback` of each run that failed."""
        return pd.DataFrame(self.failed, columns=["policy", "seed", "error", "traceback"])

    @property
    def document(self) -> Row:
        """The result as plain data.

        :meta private:
        """
        simulated = self.replayed is not None
        penalties = {} if simulated else scorer_of(self.task).penalties
        return {"results": self.rows, "simulated": simulated, **vars(self.task), **penalties, **self.record}

    def figure(self) -> Figure:
        """Draw the learning curves and each policy's actions or, on a trace, the replayed metrics.

        Returns:
            A new Matplotlib figure. Its `savefig` writes it to a file.
        """
        if self.replayed is not None:
            return harvests.replayed(self.rows, self.task.min_throughput)
        basic = scorer_of(self.task).references
        others = {name: policy for name, policy in self.references.items() if name not in basic}
        return learning_plots.comparison(self.task, self.runs, others)

    def save(self, folder: files.PathLike) -> None:
        """Write results.csv, results.json, compare.png, every policy and the traceback of each failed run.

        It also writes the learning curves in curves.csv or, on a trace, the fitted link in link.toml.

        Args:
            folder: The folder to write in, or a figure's file, as for `Sweep.save`.

        Raises:
            ValueError: When the folder cannot be written.
        """
        with outputs.one_result():
            self._write(outputs.destination(folder, "compare"))

    def _parts(self) -> Sequence[Table | str]:
        if self.replayed is None:
            return [
                link_line(self.task.link),
                Table(self.rows, formatting.SCORES),
                scorer_of(self.task).legend,
            ]
        return [
            link_line(self.task.link),
            f"Replayed {self.replayed[0]:,} slots of mean harvest {self.replayed[1]:.3f}.",
            Table(self.rows, ("policy", "seed", *formatting.REPLAYED, "floor_held")),
            "Replayed metrics are simulated, not exact, with 95% intervals.",
        ]

    def _write(self, place: outputs.Destination) -> None:
        folder = place.folder
        for row in self.failed:
            path = outputs.prepare_folder(folder / "failures") / f"{row['policy']}-seed{row['seed']}.txt"
            outputs.write(path, row["traceback"])
        outputs.prepare_folder(folder / "policies")
        problem = {"drop_penalty": self.task.drop_penalty, "min_throughput": self.task.min_throughput}
        for name, policy in self.references.items():
            outputs.write_policy(folder / "policies" / f"{name}.json", policy, named=False, **problem)
        for run in self.runs:
            path = folder / "policies" / f"{run.agent}-seed{run.seed}.json"
            outputs.write_policy(path, run.policy, **run.made_with)
        if self.replayed is None:
            outputs.write_csv(folder / "curves.csv", TrainingSuite().curves(self.runs))
        else:
            outputs.write(folder / "link.toml", as_toml(self.task.link))
        style.save_to(self.figure(), place, self.record)
        outputs.write_json(folder / "results.json", self.document)
        outputs.write_csv(folder / "results.csv", self.rows)


def compare(
    link: Any = None,
    agents: Entrants | None = None,
    *,
    drop_penalty: float = 5.0,
    min_throughput: float | None = None,
    seeds: int | Iterable[int] = 1,
    seed: int = 0,
    slots: int | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: int = 1,
    trace: files.PathLike | None = None,
    trace_options: Mapping[str, Any] | TraceOptions | None = None,
    fit_share: float | None = None,
    warm_up: bool = False,
    out: files.PathLike | None = None,
) -> Comparison:
    """Train agents on one link, and compare them with the optimal and the simple policies.

    This is the command `ehrx compare`. Every policy is scored exactly, beside the optimal, myopic, random and
    best threshold policies. On a Markov channel, the row "independent-optimal" is the optimum that assumes
    independent slots. With a trace, the scores come from a simulated replay, and the reference policies are
    the myopic one, the optima for an independent ("iid-optimal") and a Markov harvest ("markov-optimal"),
    and a threshold rule that is tuned on a replay of the fitted part ("thresholds"). A run that fails does
    not stop the others.

    Args:
        link: An `ehrx_gym.Link`, the path of a link file, or a dict of a link's fields. None is the default
            link.
        agents: One agent, a list of them, or a dict from the names that they should have to agents. Each is a
            name in `ehrx_agents.AGENTS`, or a function `agent(task, seed)` that returns an `ehrx_gym.Policy`,
            or such a function's place as "file.py:function". None is "ppo" and "dqn", or "ppo-lagrangian"
            under a floor, and an empty list trains none. The names stand for the algorithms of
            `ehrx_agents.train`, and not for suite 2's online learners of the same names.
        drop_penalty: The drop penalty. A slot's reward is `decoded - drop_penalty * dropped`.
        min_throughput: The throughput floor, in decoded packets per slot. The goal is then the least packet
            drop probability at this throughput or more. With None, the goal is the highest reward.
        seeds: The seeds that each agent trains with, or how many to count from `seed`.
        seed: The first seed, where `seeds` does not list them.
        slots: How many slots each agent trains for. None is each agent's own number.
        settings: Settings of built-in agents, and keyword arguments of your functions. A key is "setting",
            for every agent that has it, or "agent.setting". None keeps the defaults.
        workers: How many processes train at once. With 1, your functions run in this process.
        trace: The path of a file of measured readings. The harvest is fitted to its first part, and the
            policies are replayed on the rest. None keeps the link's harvest.
        trace_options: How the trace is read and fitted, as in `{"column": "ghi", "regimes": 3}`. The keys are
            `column`, `missing`, `where`, `every`, `time`, `step`, `signed`, `cumulative`, `decimal` and
            `encoding` of `ehrx_gym.traces.read_trace`, and `mean_harvest`, `regimes`, `slots_per_reading` and
            `quantity` of `ehrx_gym.traces.fit_harvest`. None keeps the defaults.
        fit_share: The share of the trace that is fitted, between 0 and 1. None is 0.5.
        warm_up: Whether each replay starts with the settled charge, as in `ehrx_gym.traces.replay`, and not
            with an empty battery. It needs a trace.
        out: Where to save the result, as `Comparison.save` does. It is checked before the training starts.
            None writes nothing.

    Returns:
        A `Comparison` with the table of scores, the policies and any failures.

    Raises:
        ValueError: When an agent, a setting or a trace option is unknown, the link or the trace is invalid,
            no policy meets the floor, `trace_options` or `fit_share` comes without `trace`, or `out` cannot
            be written.
        ModuleNotFoundError: When an agent needs torch and it is not installed.

    Warns:
        RuntimeWarning: When runs failed. `Comparison.failures` has their tracebacks. Also when the empty
            start changes a replay by much.
        UserWarning: When a reference policy is left out, or cannot meet the floor on its fitted harvest.

    Example:
        >>> from ehrx_baselines import compare
        >>> from ehrx_gym import Link
        >>> link = Link(max_attempts=2, battery_capacity=10)
        >>> table = compare(link, agents=["model-based"], slots=2_000).table.set_index("policy")
        >>> table.pdp[["optimal", "myopic", "model-based"]].round(3).tolist()
        [0.247, 0.327, 0.247]
    """
    link_options = LinkOptions.of(link)
    options = TraceOptions.of(trace_options)
    listed = seeds_from(seeds, seed)
    study, how, workers = None, Row(), checks.whole("workers", workers, 1)
    if trace is None:
        if options.given or fit_share is not None or warm_up:
            raise ValueError(f"the flags for reading, fitting and replaying a trace need {option('trace')}")
        task = Task(link_options.build(), drop_penalty, min_throughput)
    else:
        share = 0.5 if fit_share is None else fit_share
        reading = read_for_link(Path(trace), options, link_options, refits=True)
        seen, unseen = replays.split(reading.trace.values, share)
        fit = reading.fit(seen, link_options)
        task = Task(link_options.build(harvest=fit.harvest), drop_penalty, min_throughput)
        study = replays.prepare(task, seen, replays.Replays(fit, unseen, listed[0], warm_up))
        how = {"trace": Path(trace), "fit_share": share, "warm_up": warm_up} | _described(reading, seen)
    suite = TrainingSuite()
    chosen = suite.default_agents(task) if agents is None else agents
    entrants = suite.enter_for(task, chosen, {**suite.budget(slots)[1], **(settings or {})})
    if study is None:
        scorer_of(task)  # an infeasible floor stops here
    if out is not None:
        folder = outputs.prepare_folder(outputs.destination(out, "compare").folder / "policies")
        for entrant in entrants:
            outputs.prepare_file(folder, f"{entrant.name}-seed{max(listed)}.json")
    jobs = [Job(suite, "custom", task, entrant, each) for entrant in entrants for each in listed]
    runs, failed = _train(jobs, workers)
    policies, rows = _on_trace(study, runs) if study else _exactly(task, runs)
    record = outputs.made_by(
        task.link,
        drop_penalty=task.drop_penalty,
        min_throughput=task.min_throughput,
        seed=listed[0],
        seeds=len(listed) if listed == seeds_from(len(listed), listed[0]) else listed,
        agent_settings={entrant.name: entrant.settings for entrant in entrants},
        **how,
    )
    replayed = (len(study.amounts), study.amounts.mean()) if study else None
    result = Comparison(task, rows, policies, runs, failed, replayed, record)
    if out is not None:
        result.save(out)
    pools.warn_of_failures(failed, len(jobs))
    return result


def _described(reading: Reading, seen: Floats) -> Row:
    """Log what was read, and give the settings with which it was fitted."""
    _log.info(reading.description())
    if reading.device:
        slots = counted(reading.settings["slots_per_reading"], "slot")
        _log.info(f"The device sets the scale, and {slots} per reading.")
    return reading.settings | reading.fitting(seen)


def _train(jobs: Sequence[Job], workers: int) -> tuple[list[Run], list[Row]]:
    """The runs, in the order of the jobs, and the failures."""
    if len(jobs) == 1:  # a worker would only cost the time to start it
        with isolation.one_thread():
            outcomes = {jobs[0].label: pools.run_here(jobs[0])}
    else:
        with closing(pools.execute(jobs, workers)) as finished:
            outcomes = {job.label: outcome for job, outcome in finished}
    runs, failed = [], []
    for job in jobs:
        if isinstance(outcome := outcomes[job.label], Run):
            outcome.warn()
            runs.append(outcome)
        else:
            failed.append(job.key | outcome._asdict())
    return runs, failed


def _exactly(task: Task, runs: Sequence[Run]) -> tuple[dict[str, Policy], list[Row]]:
    scorer, others = scorer_of(task), references.shown_in_comparison(task, [run.agent for run in runs])
    # Times stay out of the results, so that the same seed gives the same file.
    rows = [{key: value for key, value in run.row().items() if key != "seconds"} for run in runs]
    return scorer.references | others, scorer.reference_rows(others) + rows


def _on_trace(study: replays.Study, runs: Sequence[Run]) -> tuple[dict[str, Policy], list[Row]]:
    candidates = study.references()
    for name in (each.name for each in candidates if not each.model_feasible):
        warnings.warn(f"the floor is infeasible for {name}, which takes its highest throughput", stacklevel=1)
    policies = {candidate.name: candidate.policy for candidate in candidates}
    candidates += [replays.Candidate(run.agent, run.policy, seed=run.seed) for run in runs]
    return policies, [study.row(candidate) for candidate in progress.track("policies", candidates)]
