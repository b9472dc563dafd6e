"""The last resort for a small model that mixes too slowly for double precision.

Where two regions of states meet once in 1e12 slots, their biases differ by 1e12, and a float keeps four
digits of the differences within each. So here policy iteration runs in decimal arithmetic, with a chance of
stopping so small that it changes nothing, and with twice the digits of that chance. The certificate is the
usual one. The least of r + E h(next) − h under the chosen actions also bounds their mean from below.
"""

import decimal
from collections.abc import Iterator
from decimal import Decimal
from itertools import pairwise

import numpy as np

from ehrx_gym.base import progress
from ehrx_gym.base.arrays import Array, Floats, Ints
from ehrx_gym.optimal.parts import Parts

_DIGITS = (40, 160, 640)  # of the chance of stopping
_MOST_ENTRIES = 100_000
_MOST_WORK = 2e9  # operations times digits, which is about half a minute

Row = dict[int, Decimal]  # the probability of each next state


def attempts(
    mdp: Parts, reward: Floats, actions: Ints
) -> Iterator[tuple[Ints, Floats, Floats, Floats, Floats]]:
    """Solutions with ever more digits, until the work grows too long. `reward` is [state, action].

    Each has the best actions, a lower and an upper bound on each part's mean, h, and r + E h(next) − h.
    """
    steps, allowed = mdp.process.decisions, mdp.process.allowed
    if steps.nnz > _MOST_ENTRIES:
        return
    entries = list(zip(steps.indices.tolist(), map(Decimal, steps.data.tolist()), strict=True))
    rows = [dict(entries[start:end]) for start, end in pairwise(steps.indptr.tolist())]
    rewards, states, work = list(map(Decimal, reward.ravel().tolist())), np.arange(len(actions)), 0
    for digits in _DIGITS:
        with decimal.localcontext(decimal.Context(prec=2 * digits + 30)):
            stop, better = Decimal(10) ** -digits, np.ones(1, bool)
            while better.any():
                progress.tick("solving with many digits")
                pairs = (states * allowed.shape[1] + actions).tolist()
                chain = [dict(rows[pair]) for pair in pairs]
                values = [rewards[pair] for pair in pairs]
                for operations in _solve(chain, values, stop):
                    if (work := work + operations * digits) > _MOST_WORK:
                        return
                rises = _rises(rows, rewards, values)
                rises[~allowed] = Decimal("-Infinity")
                better = rises.max(axis=1) > rises[states, actions] + stop * Decimal(np.abs(reward).max())
                actions = np.where(better, rises.argmax(axis=1), actions)
                work += steps.nnz * digits
            bias = np.array([float(each - values[0]) for each in values])
        table, (lower, upper) = rises.astype(float), np.full((2, len(mdp.weights)), [[np.inf], [-np.inf]])
        np.minimum.at(lower, mdp.part, table[states, actions])
        np.maximum.at(upper, mdp.part, table.max(axis=1))
        yield actions, lower, upper, bias, table


def _rises(rows: list[Row], rewards: list[Decimal], values: list[Decimal]) -> Array:
    count = len(rows) // len(values)
    rises = [
        rewards[pair] + sum(chance * (values[to] - values[pair // count]) for to, chance in row.items())
        for pair, row in enumerate(rows)
    ]
    return np.array(rises, dtype=object).reshape(-1, count)


def _solve(rows: list[Row], values: list[Decimal], stop: Decimal) -> Iterator[int]:
    """Turn the rewards in `values` into their sums until a stop, by state reduction. It yields its work."""
    stops, sources = [stop] * len(rows), [set[int]() for _ in rows]
    for state, row in enumerate(rows):
        for to in row:
            sources[to].add(state)
    for state in reversed(range(len(rows))):
        rows[state].pop(state, None)
        leaving = stops[state] + sum(rows[state].values())
        row = rows[state] = {to: chance / leaving for to, chance in rows[state].items()}
        stops[state], values[state] = stops[state] / leaving, values[state] / leaving
        earlier = [source for source in sources[state] if source < state]
        yield (1 + len(row)) * (1 + len(earlier))
        for source in earlier:
            own, through = rows[source], rows[source].pop(state)
            for to, chance in row.items():
                own[to] = own.get(to, 0) + through * chance
                sources[to].add(source)
            stops[source] += through * stops[state]
            values[source] += through * values[state]
    for state, row in enumerate(rows):
        values[state] += sum(chance * values[to] for to, chance in row.items())
