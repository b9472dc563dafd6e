"""The noise of the scores in docs/results.md, and the scores that one penalty or a discount can reach.

python scripts/check_scores.py
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import ehrx_baselines as bench
from ehrx_baselines.benchmark.floor_score import floor_score
from ehrx_baselines.benchmark.suites import TRIAL_SEEDS
from ehrx_gym import Link, Policy, export, myopic, optimal, score

SEEDS = range(TRIAL_SEEDS)


def following(policy: Policy, steps: int | None = None) -> Callable[[bench.Trial, int], Any]:
    """An entrant that plays a policy for some `steps` or in all its slots, and returns it."""

    def entrant(trial: bench.Trial, seed: int) -> Any:
        env, bounds = trial.env(), policy.probabilities.cumsum(axis=-1)
        state = env.reset()[0]
        for draw in np.random.default_rng(seed).random(trial.slots if steps is None else steps):
            state = env.step(int(bounds[tuple(state)].searchsorted(draw, "right")))[0]
        return lambda state, mask: policy.probabilities[tuple(state)]

    return entrant


def scores_while_learning(suite: int, family: str, policy_for: Callable[[Any], Policy]) -> list[Any]:
    tasks = ({**bench.FAMILIES, **bench.FLOOR_FAMILIES}[family].draw(seed) for seed in SEEDS)
    return [
        bench.run_trial(following(policy_for(task)), family, seed, suite=suite).online_gap_closed
        for seed, task in zip(SEEDS, tasks, strict=True)
    ]


def best_single_penalty() -> tuple[float, float]:
    """The drop penalty whose optimal policies score highest in suite 3, and their score.

    A link's optimum changes only at the slopes of its frontier, so one penalty between each two is enough.
    """
    scores = [floor_score(family.draw(seed)) for family in bench.FLOOR_FAMILIES.values() for seed in SEEDS]
    vertices = [(each.frontier.throughput, each.frontier.pdp) for each in scores]
    slopes = np.unique(np.concatenate([np.diff(s) / np.diff(s * q / (1 - q)) for s, q in vertices]))
    penalties = np.concatenate([[0], (slopes[1:] + slopes[:-1]) / 2, [2 * slopes[-1]]])
    table = [
        np.array([*map(scored, s, q)])[(s - penalties[:, None] * s * q / (1 - q)).argmax(axis=1)]
        for scored, (s, q) in zip(scores, vertices, strict=True)
    ]
    means = stats.trim_mean(table, 0.25)
    return float(penalties[means.argmax()]), float(means.max())


def discounted_optimum(link: Link, discount: float) -> Policy:
    """The policy of the highest discounted reward, by value iteration."""
    mdp = export.arrays(link, sparse=True)
    values = np.zeros(mdp.rewards.shape)
    for _ in range(round(30 / (1 - discount))):
        ahead = np.stack([matrix @ values.max(axis=1) for matrix in mdp.transitions], axis=1)
        values = mdp.rewards + discount * ahead
    return score(lambda index: values[index], link, observation="index", output="values").policy


if __name__ == "__main__":
    gap_closed = score(discounted_optimum(bench.TASKS["large"].link, 0.99)).gap_closed
    print(f"task large: the optimum for a discount of 0.99 closes {gap_closed:.1%} of the gap")
    print("suite 3: the best single penalty is {:.1f}, and scores {:.1%}".format(*best_single_penalty()))
    found = [scores_while_learning(2, name, lambda task: myopic(task.link)) for name in bench.FAMILIES]
    print(f"suite 2: the myopic policy scores {np.min(found):.1%} to {np.max(found):.1%}")
    for name in bench.FLOOR_FAMILIES:
        best = scores_while_learning(
            3, name, lambda task: optimal.solve(task.link, task.min_throughput).policy
        )
        print(f"{name}: the optimal policy's score has a standard deviation of {np.std(best, ddof=1):.2%}")
