"""Three off-policy estimators, and a figure of their error against the exact value as the data grows.

python scripts/off_policy.py [FOLDER]    # prints the errors, and writes FOLDER/off-policy.png

Each estimator takes logged episodes of one length, a target policy as an array [state, action], and a
discount. It estimates the target's expected discounted return over an episode. None reads the model's tables.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ehrx_gym import mdp, models, offline

HORIZON, DISCOUNT, EPSILON = 20, 0.95, 0.3
EPISODES, REPEATS = (30, 100, 300, 1_000, 3_000, 10_000, 30_000), 100


def by_episode(data: offline.Data) -> list[Any]:
    """The states, actions, rewards, next states and action probabilities, each as [episode, slot]."""
    arrays = (data.states, data.actions, data.rewards, data.next_states, data.action_probabilities)
    return [each.reshape(-1, data.episode_slots or len(data)) for each in arrays]


def importance_sampling(data: offline.Data, target: Any, discount: float) -> float:
    """Each reward is weighted by how much likelier the target makes the actions up to it."""
    states, actions, rewards, _, probabilities = by_episode(data)
    weights = np.cumprod(target[states, actions] / probabilities, axis=1)
    return float(((weights * rewards) @ discount ** np.arange(rewards.shape[1])).mean())


def fitted_q(episodes: list[Any], target: Any, discount: float) -> Any:
    """Action values as [slot, state, action], by regression on a table, from the last slot backwards.

    A pair that the data lacks gets the mean over all logged slots.
    """
    states, actions, rewards, next_states, _ = (each.ravel() for each in episodes)
    pairs, values = states * target.shape[1] + actions, np.zeros(len(target))
    counts, tables = np.bincount(pairs, minlength=target.size), []
    for _ in range(episodes[0].shape[1]):
        goals = rewards + discount * values[next_states]
        means = np.bincount(pairs, goals, target.size) / np.maximum(counts, 1)
        tables.append(np.where(counts > 0, means, goals.mean()).reshape(target.shape))
        values = (target * tables[-1]).sum(axis=1)
    return np.array(tables[::-1])


def fitted_q_evaluation(data: offline.Data, target: Any, discount: float) -> float:
    """The fitted value of the logged first states."""
    episodes = by_episode(data)
    values = (target * fitted_q(episodes, target, discount)[0]).sum(axis=1)
    return float(values[episodes[0][:, 0]].mean())


def doubly_robust(data: offline.Data, target: Any, discount: float) -> float:
    """The fitted value, corrected by importance sampling of the fit's errors.

    Each half of the episodes is judged with the other half's fit, which keeps the estimate unbiased.
    """
    halves, returns = [[each[first::2] for each in by_episode(data)] for first in (0, 1)], []
    for (states, actions, rewards, _, probabilities), other in (halves, halves[::-1]):
        tables, later = fitted_q(other, target, discount), np.zeros(len(states))
        for slot in reversed(range(len(tables))):
            state, action, table = states[:, slot], actions[:, slot], tables[slot]
            error = rewards[:, slot] + discount * later - table[state, action]
            later = (target * table).sum(axis=1)[state] + target[state, action] / probabilities[
                :, slot
            ] * error
        returns.append(later)
    return float(np.concatenate(returns).mean())


ESTIMATORS = {
    "importance sampling": importance_sampling,
    "doubly robust": doubly_robust,
    "fitted Q evaluation": fitted_q_evaluation,
}


def errors(episodes: int, repeats: int) -> Any:
    """Each estimator's root mean square error over `repeats` data sets, as a share of the exact value."""
    model = models.queue()
    target = mdp.solve(model).policy
    behaviour, found = offline.mix(model, target, EPSILON), []
    for seed in range(episodes * repeats, (episodes + 1) * repeats):
        data = offline.collect(model, behaviour, episodes * HORIZON, seed, episode_slots=HORIZON)
        found.append([estimate(data, target, DISCOUNT) for estimate in ESTIMATORS.values()])
    truth = mdp.evaluate(model, target, discount=DISCOUNT, horizon=HORIZON).value
    return np.sqrt(np.mean((np.array(found) / truth - 1) ** 2, axis=0))


def main(folder: str = ".", sizes: tuple[int, ...] = EPISODES, repeats: int = REPEATS) -> None:
    table = np.array([errors(episodes, repeats) for episodes in sizes])
    print(f"| Episodes | {' | '.join(ESTIMATORS)} |\n|--:|--:|--:|--:|")
    for episodes, row in zip(sizes, table, strict=True):
        print(f"| {episodes:,} | {' | '.join(f'{each:.2%}' for each in row)} |")
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, column, style in zip(ESTIMATORS, table.T, ("o-", "s--", "^-."), strict=True):
        axes.loglog(sizes, 100 * column, style, label=name)
    axes.set(xlabel=f"logged episodes of {HORIZON} slots", ylabel="root mean square error (%)")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(Path(folder) / "off-policy.png", dpi=130)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else ".")
