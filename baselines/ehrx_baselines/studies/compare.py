"""Trained agents beside the optimal and the simple policies, scored exactly or on a replayed trace."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ehrx_agents import Task
from ehrx_baselines import outputs, references
from ehrx_baselines.benchmark import workers as pools
from ehrx_baselines.benchmark.runs import Job, Run
from ehrx_baselines.benchmark.training_suite import TrainingSuite
from ehrx_baselines.plots import harvests, learning, style
from ehrx_baselines.scoring import Row, scorer_of
from ehrx_baselines.studies import replays
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import TraceOptions, read_for_link
from ehrx_gym import Policy, progress
from ehrx_gym.link import as_toml

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comparison:
    """A row for each reference policy and each run. `replayed` is the harvest of a trace, if one was used."""

    task: Task
    rows: list[Row]
    references: dict[str, Policy]
    runs: list[Run]
    failures: list[str]
    replayed: replays.Slots | None
    record: Row

    @property
    def document(self) -> Row:
        """The result as plain data."""
        simulated = self.replayed is not None
        penalties = {} if simulated else scorer_of(self.task).penalties
        return {"results": self.rows, "simulated": simulated, **vars(self.task), **penalties, **self.record}

    def figure(self) -> Figure:
        """Draw the learning curves and each policy's actions or, on a trace, the replayed metrics."""
        if self.replayed is not None:
            return harvests.replayed(self.rows, self.task.min_throughput)
        basic = scorer_of(self.task).references
        others = {name: policy for name, policy in self.references.items() if name not in basic}
        return learning.comparison(self.task, self.runs, others)

    def save(self, folder: Path) -> None:
        """Write the results as JSON and CSV, every policy, and compare.png in `folder`."""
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
        style.save(self.figure(), folder / "compare.png", made_by=self.record)
        outputs.write_json(folder / "results.json", self.document)
        outputs.write_csv(folder / "results.csv", self.rows)


def compare(
    link_options: LinkOptions,
    agents: Sequence[str] | None,
    *,
    drop_penalty: float,
    min_throughput: float | None,
    seeds: range,
    settings: Mapping[str, Any],
    workers: int,
    trace: Path | None,
    trace_options: TraceOptions,
    fit_share: float | None,
    out: Path,
) -> Comparison:
    """Train the agents, and set them beside the reference policies."""
    study, how = None, Row()
    if trace is None:
        if trace_options.given or fit_share is not None:
            raise ValueError("the flags for reading and fitting a trace need --trace")
        task = Task(link_options.build(), drop_penalty, min_throughput)
    else:
        share = 0.5 if fit_share is None else fit_share
        study, how = _fit_first_part(link_options, drop_penalty, min_throughput, trace, trace_options, share)
        task = study.task
    suite = TrainingSuite()
    entrants = suite.enter_for(task, suite.default_agents(task) if agents is None else agents, settings)
    if study is None:
        scorer_of(task)  # an infeasible floor stops here
    outputs.prepare_folder(outputs.prepare_folder(out) / "policies")
    runs, failures = _train(
        [Job(suite, "custom", task, each, seed) for each in entrants for seed in seeds], workers
    )
    policies, rows = _on_trace(study, runs, seeds[0]) if study else _exactly(task, runs)
    record = outputs.made_by(
        task.link,
        drop_penalty=drop_penalty,
        min_throughput=min_throughput,
        seed=seeds[0],
        seeds=len(seeds),
        agent_settings={entrant.name: entrant.settings for entrant in entrants},
        **how,
    )
    result = Comparison(task, rows, policies, runs, failures, study.amounts if study else None, record)
    result.save(out)
    return result


def _fit_first_part(
    link_options: LinkOptions,
    penalty: float,
    floor: float | None,
    trace: Path,
    options: TraceOptions,
    share: float,
) -> tuple[replays.Study, Row]:
    """The study, and the settings that made it."""
    reading = read_for_link(trace, options, link_options, refits=True)
    seen, unseen = replays.split(reading.trace.values, share)
    fit = reading.fit(seen, link_options)
    study = replays.prepare(Task(link_options.build(harvest=fit.harvest), penalty, floor), fit, unseen)
    _log.info(reading.description())
    if reading.device:
        _log.info(f"The device sets the scale, and {fit.slots_per_reading:,} slot(s) per reading.")
    return study, {"trace": trace, "fit_share": share} | reading.settings | reading.fitting(seen)


def _train(jobs: Sequence[Job], workers: int) -> tuple[list[Run], list[str]]:
    """The runs, in the order of the jobs, and why any failed."""
    if len(jobs) == 1:
        outcomes: dict[str, Run | str] = {jobs[0].label: pools.run_here(jobs[0])}
    else:
        with closing(pools.run_locally(jobs, workers)) as finished:
            outcomes = dict.fromkeys((job.label for job in jobs), "") | {
                job.label: run for job, run in finished
            }
    runs = [run for run in outcomes.values() if isinstance(run, Run)]
    for run in runs:
        run.warn()
    return runs, [f"{label} failed: {why}" for label, why in outcomes.items() if isinstance(why, str)]


def _exactly(task: Task, runs: Sequence[Run]) -> tuple[dict[str, Policy], list[Row]]:
    scorer, others = scorer_of(task), references.shown_in_comparison(task, [run.agent for run in runs])
    # Times stay out of the results, so that the same seed gives the same file.
    rows = [{key: value for key, value in run.row().items() if key != "seconds"} for run in runs]
    return scorer.references | others, scorer.reference_rows(others) + rows


def _on_trace(study: replays.Study, runs: Sequence[Run], seed: int) -> tuple[dict[str, Policy], list[Row]]:
    candidates = study.references()
    for name in (each.name for each in candidates if not each.model_feasible):
        warnings.warn(f"the floor is infeasible for {name}, which takes its highest throughput", stacklevel=1)
    policies = {candidate.name: candidate.policy for candidate in candidates}
    candidates += [replays.Candidate(run.agent, run.policy, seed=run.seed) for run in runs]
    return policies, [study.row(candidate, seed) for candidate in progress.track("policies", candidates)]
