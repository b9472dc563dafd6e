"""`mdp.solve` on seeded random models, against a linear program in 1,500 digits that shares no code with it.

python scripts/check_models.py [COUNT [FIRST_SEED]]    # 2,000 from seed 0 by default

The models have traps, cycles, ties, probabilities down to 1e-12 and up to three constraints, and some have a
ratio for their objective. The program is over the occupation measure at a discount of 1 − 1e-200, which on
these models is the long-run one to over fifty digits. The same equations evaluate the returned policy.
"""

import decimal
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ehrx_gym import mdp, optimal

CONTEXT = decimal.Context(prec=1500)
STOP, EASE, ZERO = Decimal("1e-200"), Decimal("1e-45"), Decimal("1e-850")
CAUSES = {"misses": "a constraint is missed", "drawing": "needs memory", "precision": "too few digits"}


class Case(NamedTuple):
    transitions: Any  # [action, state, next state]
    metrics: dict[str, Any]  # each [state, action]
    mask: Any
    question: dict[str, Any]  # the keywords of `mdp.solve`

    def model(self) -> mdp.Model:
        others = {name: each for name, each in self.metrics.items() if name != "reward"}
        return mdp.Model.from_arrays(self.transitions, self.metrics["reward"], self.mask, metrics=others)


def drawn(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    size, count = int(rng.integers(1, 15)), int(rng.integers(1, 6))
    tiny, reach, most = rng.choice([0, 0.3, 0.7]), rng.choice([1, 2, size]), rng.choice([1, 2, 4])
    transitions, forward = np.zeros((count, size, size)), rng.choice([0, 0, 0.8])
    for action, state in np.ndindex(count, size):
        steps = rng.integers(0 if rng.random() < forward else -reach, reach + 1, rng.integers(1, most + 1))
        weights = np.where(rng.random(len(steps)) < tiny, 10 ** -rng.uniform(3, 12, len(steps)), 1)
        weights *= np.where(weights == 1, rng.integers(1, 4, len(steps)), 1)
        weights[0] = 1
        np.add.at(transitions[action, state], (state + steps).clip(0, size - 1), weights / weights.sum())
    for state in rng.integers(size // 2, size, rng.choice([0, 0, 1, 3])):  # traps
        transitions[:, state] = np.eye(size)[state]
    if rng.random() < 0.3:  # one action goes round a cycle
        transitions[0] = np.roll(np.eye(size), 1, axis=1)
    mask = rng.random((size, count)) < 0.8
    mask[np.arange(size), rng.integers(count, size=size)] = True

    def values() -> Any:
        kind = rng.integers(3)
        return rng.integers(kind + 2, size=mask.shape) * 1.0 if kind < 2 else rng.normal(size=mask.shape)

    metrics = {
        "reward": values() * rng.choice([1, 1, 1e-6, 1e6]),
        "time": rng.integers(1, 4, mask.shape) * 1.0,
    }
    question: dict[str, Any] = {rng.choice(["maximize", "minimize"]): "reward", "at_least": {}, "at_most": {}}
    question["per"] = "time" if rng.random() < 0.2 else None
    case = Case(transitions, metrics, mask, question)
    names = "abc"[: rng.choice([0, 0, 0, 1, 2, 3])]
    metrics.update({name: values() for name in names})
    policy = mask * rng.random(mask.shape) ** 4
    means = evaluated(case, policy / policy.sum(axis=1, keepdims=True))
    for name in names:  # near what some policy has, so that most can be met and many bind
        limit = round(means[name] + rng.choice([0, 0.2]) * rng.normal(), 2)
        question[rng.choice(["at_least", "at_most"])][name] = limit
    return case


def exact(values: Any) -> Any:
    return np.frompyfunc(Decimal, 1, 1)(np.asarray(values, dtype=float))


def flows(case: Case) -> Any:
    """What each state and action takes out of each state, less what it brings in: [state, action, other]."""
    steps = exact(case.transitions.swapaxes(0, 1))
    steps /= steps.sum(axis=2, keepdims=True) + (steps.sum(axis=2, keepdims=True) == 0)
    return exact(np.eye(len(steps)))[:, None] - (1 - STOP) * steps


def pivot(table: Any, row: Any, column: int) -> None:
    table[row] /= table[row, column]
    for other in np.flatnonzero(table[:, column]):
        if other != row:
            table[other] -= table[other, column] * table[row]


def evaluated(case: Case, policy: Any) -> dict[str, float]:
    """The mean of each metric from state 0, by Gaussian elimination."""
    with decimal.localcontext(CONTEXT):
        policy = exact(policy)
        policy /= policy.sum(axis=1, keepdims=True)
        start = STOP * exact(np.eye(len(policy))[:, :1])
        table = np.hstack([(policy[..., None] * flows(case)).sum(axis=1).T, start])
        for state in range(len(policy)):
            pivot(table, state, state)
        return {
            name: float((table[:, -1:] * policy * exact(each)).sum()) for name, each in case.metrics.items()
        }


def optimum(case: Case) -> float | None:
    """The best objective, or None if the constraints cannot be met, by the simplex method in two phases.

    The variables are the occupation measure, scaled so that the denominator is 1, then its sum, and then the
    surplus of each constraint.
    """
    with decimal.localcontext(CONTEXT):
        question, pairs = case.question, {name: exact(each[case.mask]) for name, each in case.metrics.items()}
        sign = 1 if "maximize" in question else -1
        limits: list[Any] = [
            (side, *item)
            for side, key in ((1, "at_least"), (-1, "at_most"))
            for item in question[key].items()
        ]
        size, width = len(case.mask), int(case.mask.sum())
        rows = size + len(limits) + 1
        table = exact(np.zeros((rows + 2, width + len(limits) + 2)))
        table[:size, :width], table[0, width] = flows(case)[case.mask].T, -STOP
        table[:size, width] -= STOP * EASE**2  # every state is a rare start, so that no pivot is degenerate
        for place, (side, name, limit) in enumerate(limits):
            table[size + place, :width] = side * (pairs[name] - Decimal(limit)) + EASE
            table[size + place, width + 1 + place] = Decimal(-1)
        table[rows - 1, :width], table[rows - 1, -1] = pairs.get(question["per"], Decimal(1)), Decimal(1)
        table[rows, :width], table[rows + 1] = sign * pairs["reward"], table[:rows].sum(axis=0)
        basis = list(range(-rows, 0))  # at first, an artificial variable for each row
        for goal in (rows + 1, rows):
            while table[goal, entering := int(table[goal, :-1].argmax())] > ZERO:
                column, levels = table[:rows, entering], table[:rows, -1]
                ratios = {row: levels[row] / column[row] for row in np.flatnonzero(column > ZERO)}
                row = min(ratios, key=ratios.__getitem__)
                pivot(table, row, entering)
                basis[row] = entering
            if table[rows + 1, -1] > ZERO:
                return None
            for row in np.flatnonzero(np.array(basis) < 0):
                basis[row] = int(np.abs(table[row, :-1]).argmax())
                pivot(table, row, basis[row])
        return float(-sign * table[rows, -1])


def verdict(seed: int) -> tuple[int, str, float]:
    """The number of constraints, what became of the model, and a certified value's error over its scale."""
    case = drawn(seed)
    question, truth = case.question, optimum(case)
    count = len(question["at_least"]) + len(question["at_most"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            best = mdp.solve(case.model(), **question)
        except optimal.InfeasibleError:
            return count, "infeasible" if truth is None else "WRONG: refused", 0.0
    means, sign = evaluated(case, best.policy), 1 if "maximize" in question else -1
    scale = np.abs(case.metrics["reward"]).max() or 1.0
    missed = [limit - means[name] for name, limit in question["at_least"].items()]
    missed += [means[name] - limit for name, limit in question["at_most"].items()]
    if abs(means["reward"] / means.get(question["per"], 1) - best.value) > 1e-9 * scale:
        return count, "WRONG: not the policy's value", 0.0
    if truth is not None and sign * (truth - best.bound) > 1e-12 * scale:
        return count, "WRONG: the bound is beaten", 0.0
    if [each.category for each in caught] != [optimal.UncertifiedWarning] * (not best.certified):
        return count, "WRONG: other warnings", 0.0
    cause = next((text for word, text in CAUSES.items() if caught and word in str(caught[0].message)), "")
    if max(missed, default=0) > 1e-8 and cause != CAUSES["misses"]:
        return count, "WRONG: a constraint is missed silently", 0.0
    if not best.certified:
        return count, f"flagged: {cause}", 0.0
    if truth is None:
        return count, "feasible only within the tolerance", 0.0
    error = abs(best.value - truth) / scale
    return count, "certified" if error <= 1e-7 else "WRONG: value", error


def main(count: int = 2000, first: int = 0) -> None:
    seeds = range(first, first + count)
    with ProcessPoolExecutor() as pool:
        verdicts = list(pool.map(verdict, seeds, chunksize=10))
    tally = Counter((text, constraints) for constraints, text, _ in verdicts)
    print("| Constraints | 0 | 1 | 2 | 3 |\n|---|--:|--:|--:|--:|")
    for text in sorted({text for text, _ in tally}):
        print(f"| {text} | {' | '.join(str(tally[text, each]) for each in range(4))} |")
    print(
        f"The largest error of a certified value is {max(error for *_, error in verdicts):.1e} of its scale."
    )
    if wrong := [(seed, text) for seed, (_, text, _) in zip(seeds, verdicts, strict=True) if "WRONG" in text]:
        sys.exit(f"wrong: {wrong}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
