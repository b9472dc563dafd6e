"""Running one entrant on one trial, in the caller's process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ehrx_baselines import display
from ehrx_baselines.benchmark import isolation
from ehrx_baselines.benchmark.entrants import Entrants, Specification, enter, is_free
from ehrx_baselines.benchmark.registry import SUITES, OwnTask, drawn, suite_numbered, task_named
from ehrx_baselines.benchmark.runs import Job, Run, perform, seeds_from
from ehrx_baselines.scoring import Row
from ehrx_baselines.tables import Table


@dataclass(frozen=True, repr=False, eq=False)
class TrialResult(display.Displayed):
    """The scores of one entrant on one trial, as `run_trial` returns them.

    Printing it shows the scores as a table, and a notebook also shows its figure. A gap closed is 0 for the
    myopic policy and 1 for the optimum, and is negative for a policy that is worse than the myopic one. In
    suite 4, the best fixed order of the actions takes the place of the myopic policy.

    Attributes:
        scores: The run's row of runs.csv, as a dict. Besides the scores below, it has the `task`, the
            entrant's name as `policy`, the `seed`, the returned agent's exact `pdp` (packet drop
            probability), `throughput` and `regret`, the `slots` that were used, and the CPU `seconds`.
            Suite 4 has no `pdp` or `throughput`, and its `reward` and `regret` are in the model's own unit.

    Example:
        >>> from ehrx_baselines import run_trial
        >>> def never_acks(trial, seed):
        ...     return lambda obs, mask: 2 if mask[2] else 0  # sample if possible, or else idle
        >>> result = run_trial(never_acks, "paper", seed=1000)
        >>> print(f"{result.gap_closed:.2f} {result.scores['pdp']:.3f}")
        -0.62 0.007
        >>> list(result.curve.columns)
        ['slots', 'cumulative_regret']
    """

    _suite: int
    _run: Run
    scores: Row

    @property
    def online_gap_closed(self) -> float | None:
        """The gap closed while learning, by the regret meter over the whole trial. It is None in suite 1.

        This score sets the order of the ranking. In suite 3 it combines the metered throughput and packet
        drop probability.
        """
        return self.scores.get("online_gap_closed")

    @property
    def gap_closed(self) -> float | None:
        """The gap closed at the end, by the exact metrics of the agent that the entrant returned.

        In suite 1 it is None for a task with a floor, and where the myopic policy is already optimal.
        """
        return self.scores.get("gap_closed")

    @property
    def shortfall(self) -> float | None:
        """How far the returned agent's throughput is under the floor, in decoded packets per slot.

        It is 0 if the agent meets the floor, and None without a floor.
        """
        return self.scores.get("shortfall")

    @property
    def online_shortfall(self) -> float | None:
        """How far the throughput while learning was under the floor. It is None except in suite 3."""
        return self.scores.get("online_shortfall")

    @property
    def pdp_ratio(self) -> float | None:
        """The returned agent's packet drop probability over the least that is possible on the floor.

        It is None without a floor, and can be under 1 only if the throughput is under the floor.
        """
        return self.scores.get("pdp_ratio")

    @property
    def policy(self) -> Any:
        """The agent that the entrant returned, as an `ehrx_gym.Policy` on the trial's link.

        In suite 4 it is an array [state, action] of probabilities for the model without its disguise, which
        `mdp.evaluate` takes.
        """
        return self._run.policy

    @property
    def curve(self) -> pd.DataFrame:
        """The learning curve, as a DataFrame with the `cumulative_regret` after each number of `slots`.

        Suite 3 adds `cumulative_violation`, the decodes by which the trial is behind the floor, and
        `cumulative_excess_drops`, the drops beyond those of the optimum. In suite 1 the rows hold the exact
        scores of each checkpoint instead.
        """
        return pd.DataFrame(SUITES[self._suite].curves([self._run])).drop(columns=list(self._run.key))

    def figure(self) -> Figure:
        """Draw the regret against the slots, beside that of the policy that scores 0.

        In suite 3 the figure also shows the violation of the floor, and the agent beside the frontier.

        Returns:
            A new Matplotlib figure. Its `savefig` writes it to a file.
        """
        return SUITES[self._suite].figure_of_run(self._run)

    def _parts(self) -> Sequence[Table | str]:
        keys = (
            "task",
            "policy",
            "seed",
            "online_gap_closed",
            "gap_closed",
            *(("pdp", "throughput") if "pdp" in self.scores else ("reward", "regret")),
            "online_shortfall",
            "shortfall",
            "pdp_ratio",
        )
        return [Table([self.scores], keys, SUITES[self._suite].columns)]


def run_trial(
    entrant: Specification,
    task: str | OwnTask | None = None,
    seed: int = 0,
    *,
    suite: int = 2,
    settings: Mapping[str, Any] | None = None,
    slots: int | None = None,
) -> TrialResult:
    """Run one entrant on one trial of the benchmark, and score it.

    The entrant runs in this process with one thread, and nothing is written. Its exceptions reach you, and
    `breakpoint()` works as usual. The scores are those that `run_benchmark` and `ehrx benchmark` give.

    In suites 2 to 4, an entrant is a function `entrant(trial, seed)` that learns and returns an agent:

    - It gets a `Trial`, calls `trial.env()` once, and takes at most `trial.slots` steps. A step too many
      fails the run. Each unused slot is scored as if the returned agent had played it.
    - It learns only from what that environment returns, carries nothing from one trial to the next, and
      draws its random numbers from `seed`. No global generator is seeded for it.
    - Its further parameters are its settings.

    The agent is a function `agent(obs, mask)` that returns an action's number, or a probability for each:

    - `obs` is in the observation mode that was given to `trial.env`, and `mask` marks the feasible actions.
      A masked action idles, or in suite 4 plays the first feasible one.
    - It is asked about every state and then evaluated exactly, so it can have no memory.
    - If it chooses at random, it must return its probabilities. One that gives different answers in the same
      state fails the run.

    In suite 1, an entrant is a function `entrant(task, seed)` that gets an `ehrx_agents.Task` and returns an
    `ehrx_gym.Policy` for `task.link`. If it has a parameter `checkpoint`, it can call
    `checkpoint(slots_so_far, policy)` to record a learning curve.

    Args:
        entrant: Your function, its place as "file.py:function" or "module:function", or the name of a
            built-in learner. In suite 2, "dqn" and "ppo" are the online learners of the published ranking,
            and not the algorithms that `ehrx_agents.train` runs.
        task: The name of a family, from which the seed draws the task. The names are those of `FAMILIES` in
            suite 2, `FLOOR_FAMILIES` in suite 3, `BLIND_FAMILIES` in suite 4 and `TASKS` in suite 1, and None
            is the first of them. Or give your own `ehrx_gym.Link` or `ehrx_agents.Task`, or in suite 4 your
            own `mdp.Model`. In suite 3 your own task needs a `min_throughput` that the myopic policy meets
            and that the optimum without a floor misses.
        seed: The seed that fixes the task and its chance. It is also passed to the entrant, except in suite
            4, where the entrant gets another. Seeds 0 to 9 are those of the ranking, so tune from 1000.
        suite: 4 to learn a model of which nothing is told, 2 to learn the highest reward on an unknown link,
            3 to learn the least packet drop probability under a throughput floor, or 1 to train at length on
            a known link.
        settings: Keyword arguments for your function, or settings of the built-in learner. None keeps the
            defaults.
        slots: The length of the trial; None is 20,480 slots, or 102,400 in suite 4. In suite 1 it sets the
            entrant's setting `slots`, and None keeps that setting's default.

    Returns:
        A `TrialResult` with the scores, the returned agent as a policy, and the learning curve.

    Raises:
        ValueError: When the suite, the task, the learner or a setting is unknown, the suite cannot score
            your task, or the entrant returns something other than the above.
        TypeError: When `entrant` is neither a name nor a function of two arguments.
        RuntimeError: When the entrant takes too many steps, or calls `trial.env()` twice.
        RuntimeWarning: As an error, when the agent gives different answers in the same state.

    Warns:
        RuntimeWarning: When a trial of suite 3 has under 1,000 slots, so that its score while learning is
            largely noise. When a fixed order is optimal on your model, so that the uniform policy scores 0.

    Example:
        >>> from ehrx_baselines import run_trial
        >>> def rule(trial, seed, level=12):
        ...     def agent(obs, mask):  # acknowledge only when the battery is at this level or above
        ...         wanted = [3, 2, 1] if obs[0] >= level else [2]
        ...         return next((action for action in wanted if mask[action]), 0)
        ...     return agent
        >>> result = run_trial(rule, "paper", seed=1000, settings={"level": 13})
        >>> print(f"{result.gap_closed:.0%}")
        76%
    """
    rules = suite_numbered(suite)
    trial_slots, implied = rules.budget(slots)
    [seed], name = seeds_from([seed], 0), getattr(entrant, "__name__", "")
    # No other row stands beside this one, so any function will do, whatever its name.
    named: Entrants = entrant if isinstance(entrant, str) else {name if is_free(name) else "entrant": entrant}
    [entered] = enter(named, {**implied, **(settings or {})}, rules)
    task_name, drawn_from = task_named(rules, next(iter(rules.tasks)) if task is None else task)
    rules.prepare(job := Job(rules, task_name, drawn(drawn_from, seed), entered, seed, trial_slots))
    with isolation.one_thread():
        run = perform(job)
    run.warn()
    return TrialResult(suite, run, run.key | run.row())
