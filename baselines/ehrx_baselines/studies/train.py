"""Training one agent on a known link."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ehrx_agents import Task
from ehrx_baselines import outputs
from ehrx_baselines.benchmark import tensorboard, workers
from ehrx_baselines.benchmark.runs import Job, Run
from ehrx_baselines.benchmark.training_suite import TrainingSuite
from ehrx_baselines.scoring import scorer_of


def train(
    task: Task, agent: str | None, seed: int, settings: Mapping[str, Any], out: Path, log_folder: Path | None
) -> tuple[Run, Path]:
    """Train, and write the policy with its run beside it. Return the run and the policy's file."""
    suite = TrainingSuite()
    [entrant] = suite.enter_for(task, [agent or suite.default_agents(task)[0]], settings)
    scorer = scorer_of(task)
    target = outputs.prepare_file(out, f"{entrant.name}-seed{seed}.json")
    with (
        tensorboard.logger(log_folder / target.stem, scorer)
        if log_folder
        else nullcontext(lambda _: None) as log
    ):
        run = workers.run_here(job := Job(suite, "custom", task, entrant, seed), log)
    failure = target.with_suffix(".traceback.txt")
    if isinstance(run, workers.Failure):
        outputs.write(failure, run.traceback)
        raise ValueError(f"{job.label} failed: {run.error}; the traceback is in {failure}")
    run.warn()
    outputs.write_policy(target, run.policy, target == out, **run.made_with)
    run.save(target.with_suffix(".run.json"))
    return run, target
