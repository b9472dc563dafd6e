"""Suite 4: a learner is told nothing of its model, not even which component or action is which."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ehrx_agents import online
from ehrx_baselines.benchmark.disguise import Disguise
from ehrx_baselines.benchmark.model_runs import ModelFacts, ModelPoint, ModelRun, facts_of
from ehrx_baselines.benchmark.online_suite import OnlineSuite, Reference
from ehrx_baselines.benchmark.runs import Job, Learnt, Point
from ehrx_baselines.benchmark.suites import BLIND_FAMILIES, BLIND_SLOTS
from ehrx_baselines.wording import option
from ehrx_gym import mdp


class BlindSuite(OnlineSuite):
    """It ranks general algorithms, by the regret that they meet while they learn."""

    number, tasks, learners = 4, BLIND_FAMILIES, online.BLIND_LEARNERS
    optional = ("sb3-ppo", "sb3-dqn")  # they are many times slower than ours
    folder, template, run_type = Path("results/suite4"), "suite4.html", ModelRun
    slots = BLIND_SLOTS
    measures = (
        "Suite 4 measures how well a general algorithm learns, since an entrant is told nothing of its model."
    )
    meaning = "The share of the gap from the {} to the optimum that is closed"

    def custom(self, task: Any) -> mdp.Model:
        if not isinstance(task, mdp.Model):
            raise ValueError(
                f"suite 4 takes no link, penalty or floor; give {option('suite', 2)}, or in Python give a "
                "model as the task, such as mdp.Model.from_link(link)"
            )
        if facts_of(task).order_is_optimal:
            warnings.warn(
                "a fixed order of the actions is optimal on this model, so its scores count from the uniform "
                "policy instead",
                RuntimeWarning,
                stacklevel=4,
            )
        return task

    def recorded(self, task: mdp.Model) -> ModelFacts:
        return facts_of(task)

    def learn(
        self, job: Job, function: Callable[..., Any] | None, on_point: Callable[[Point], None]
    ) -> Learnt:
        disguise = Disguise(job.task, job.task_name, job.seed)
        policy, metered, seconds = self._tried(job, function, disguise, disguise.entrants_seed)
        point = ModelPoint(metered.checkpoints[-1], seconds, mdp.evaluate(job.task, policy).reward)
        return Learnt(
            policy, [point], metered._replace(regret=[disguise.unit * each for each in metered.regret])
        )

    def references(self) -> Mapping[str, Reference]:
        return {}

    def baseline(self, runs: Sequence[Any]) -> str:
        names = {"uniform policy" if run.task.order_is_optimal else "best fixed order" for run in runs}
        return " or ".join(sorted(names))

    def scales(self, task: Any) -> dict[str, float]:
        return {"regret": task.optimum - task.baseline}

    def described(self, task: Any) -> str:
        zero = "; a fixed order is optimal, so 0% is the uniform policy" if task.order_is_optimal else ""
        return f"your own model, of {task.states:,} states and {task.actions} actions{zero}"
