"""Whether suite 4's families are sound, how hard they are, and what needs no learning.

python scripts/check_suite4.py [families] [hardness] [rules] [classics]    # all by default
"""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse, stats
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

import ehrx_baselines as bench
from ehrx_baselines.benchmark.model_runs import facts_of
from ehrx_baselines.benchmark.suites import TRIAL_SEEDS
from ehrx_gym import mdp

SEEDS = range(TRIAL_SEEDS)
MATTERS = 0.01  # of the gap


def span_of_rewards(model: mdp.Model) -> float:
    return float(np.ptp(model._tables.weighted(model.reward)))


def has_no_trap(model: mdp.Model) -> bool:
    """Whether each state that some policy visits for ever can be reached from every state."""
    steps = model._tables.transitions.tocoo()
    sources = steps.row // len(model.actions)
    _, parts = csgraph.connected_components(
        sparse.csr_array((steps.data, (sources, steps.col))), True, "strong"
    )
    leaves = np.bincount(steps.row, parts[sources] != parts[steps.col], model.mask.size) > 0
    can_stay = (model.mask & ~leaves.reshape(model.mask.shape)).any(axis=1)
    return len(set(parts[can_stay])) == 1


def hardness(model: mdp.Model) -> tuple[float, ...]:
    """The states and, for rewards from 0 to 1: the gap, the optimal bias's span, and two action gaps.

    The first of these is the smallest in a state that the optimal policy visits. The second is the smallest
    at which taking the second-best action, wherever it loses no more than that, costs `MATTERS` of the gap.
    """
    tables, best, facts = model._tables, mdp.solve(model), facts_of(model)
    rewards, (size, count) = tables.expected(tables.weighted(model.reward)), model.mask.shape
    chosen, states, gap = best.policy.argmax(axis=1), np.arange(size), facts.optimum - facts.baseline
    # The bias of the last state is 0, and the gain takes its place among the unknowns.
    system = (sparse.eye_array(size) - tables.transitions[states * count + chosen])[:, :-1]
    *bias, gain = spsolve(sparse.hstack([system, np.ones((size, 1))]).tocsc(), rewards[states, chosen])
    values = np.append(bias, 0)
    losses = gain + values[:, None] - rewards - (tables.transitions @ values).reshape(size, count)
    if losses[model.mask].min() < -1e-8:
        raise RuntimeError(f"the bias does not meet the optimality equation on {model}")
    losses = np.where(model.mask & (losses > 1e-8), losses, np.inf)
    second, least = losses.argmin(axis=1), losses.min(axis=1)
    levels = np.unique(least[mdp.evaluate(model, chosen).occupation.sum(axis=1) > 0])
    matters = next(
        level
        for level in levels
        if best.value - mdp.evaluate(model, np.where(least <= level, second, chosen)).reward >= MATTERS * gap
    )
    return size, *np.array([gap, np.ptp(values), levels[0], matters]) / span_of_rewards(model)


def rules_without_a_step() -> Iterator[Callable[..., Any]]:
    """Thresholds on the first, the last or the largest component, between two ways to choose an action."""
    components: list[Callable[[Any], Any]] = [lambda sizes: 0, lambda sizes: -1, np.argmax]
    choices: list[Callable[[Any], Any]] = [np.min, np.max]

    def rule(component: Any, share: float, below: Any, above: Any) -> Callable[..., Any]:
        def entrant(trial: Any, seed: int) -> Any:
            at = component(sizes := trial.env().observation_space.nvec)
            return lambda obs, mask: (above if obs[at] >= share * sizes[at] else below)(np.flatnonzero(mask))

        return entrant

    for component, share, pair in itertools.product(
        components, (0.25, 0.5, 0.9), itertools.permutations(choices)
    ):
        yield rule(component, share, *pair)
    yield from (rule(components[0], 0.0, each, each) for each in choices)
    yield lambda trial, seed: lambda obs, mask: mask / mask.sum()


def river_swim(length: int = 6) -> mdp.Model:
    """Drifting left pays 0.005 at that bank. Swimming right often fails, and pays 1 at the other."""
    left = np.eye(length, k=-1)
    right = 0.05 * np.eye(length, k=-1) + 0.6 * np.eye(length) + 0.35 * np.eye(length, k=1)
    left[0, 0], right[0, :2], right[-1, -2:] = 1, (0.4, 0.6), (0.4, 0.6)
    rewards = np.zeros((length, 2))
    rewards[0, 0], rewards[-1, 1] = 0.005, 1
    return mdp.Model.from_arrays([left, right], rewards)


def four_rooms(side: int = 7) -> mdp.Model:
    """A gridworld whose far corner pays 1 and leads back to the start. One move in five slips sideways."""
    cells = [(row, column) for row in range(side) for column in range(side)]
    cells = [each for each in cells if side // 2 not in each or {1, side - 2} & set(each)]
    moves = [(0, 1), (1, 0), (0, -1), (-1, 0)]
    transitions, rewards = np.zeros((4, len(cells), len(cells))), np.zeros((len(cells), 4))
    transitions[:, -1, 0], rewards[-1] = 1, 1
    for (state, cell), action in itertools.product(enumerate(cells[:-1]), range(4)):
        for turn, chance in ((0, 0.8), (1, 0.1), (3, 0.1)):
            target = tuple(np.add(cell, moves[(action + turn) % 4]).tolist())
            transitions[action, state, cells.index(target) if target in cells else state] += chance
    return mdp.Model.from_arrays(transitions, rewards)


def main(parts: list[str]) -> None:
    for name, family in bench.BLIND_FAMILIES.items() if "families" in parts else ():
        drawn = [family.draw(seed) for seed in range(200)]
        sound = sum(mdp.solve(each).certified and has_no_trap(each) for each in drawn)
        gaps = [(facts_of(each).optimum - facts_of(each).baseline) / span_of_rewards(each) for each in drawn]
        print(f"{name}: {sound} of {len(drawn)} are certified without a trap; least gap {min(gaps):.2g}")
    for name, family in bench.BLIND_FAMILIES.items() if "hardness" in parts else ():
        columns = np.array([hardness(family.draw(seed)) for seed in SEEDS]).T
        forms = (",.0f", ".3f", ".1f", ".0e", ".4f")
        cells = (
            f"{each.min():{form}} to {each.max():{form}}" for each, form in zip(columns, forms, strict=True)
        )
        print(f"| `{name}` | {' | '.join(cells)} |")
    if "rules" in parts:
        trials = list(itertools.product(bench.BLIND_FAMILIES, SEEDS))
        scores = [
            [bench.run_trial(rule, *trial, suite=4).scores["online_gap_closed"] for trial in trials]
            for rule in rules_without_a_step()
        ]
        print(f"the best of {len(scores)} rules scores {stats.trim_mean(scores, 0.25, axis=1).max():.1%}")
    warnings.filterwarnings("ignore", "a fixed order of the actions is optimal")
    for model in (river_swim(), river_swim(12), four_rooms()) if "classics" in parts else ():
        runs = bench.run_benchmark("structured", suite=4, tasks=model).runs[
            ["online_gap_closed", "gap_closed"]
        ]
        print(
            f"{len(model.states)} states:",
            *(f"{stats.trim_mean(runs[key], 0.25):.1%} (worst {runs[key].min():.1%})" for key in runs),
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["families", "hardness", "rules", "classics"])
