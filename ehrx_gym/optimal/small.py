"""`best_reward` on a small link, by textbook policy iteration on dense matrices.

It answers only where the optimal policy is unique and its certificate holds, so its answer is that of the
general solver. Ties, several closed classes and lost digits are all left to that one.
"""

import numpy as np

from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.chains import small
from ehrx_gym.chains.process import Process
from ehrx_gym.chains.tables import Tables
from ehrx_gym.optimal import outer_states
from ehrx_gym.optimal.certificate import Certificate, reward_bound
from ehrx_gym.optimal.communicating import CommunicatingClass
from ehrx_gym.slot import highest_feasible

_MOST_STEPS = 20
_TIE = 1e-10  # actions are tied that differ by less than this share of the largest value


def proposal(tables: Tables, penalty: float) -> tuple[CommunicatingClass, Floats, Certificate] | None:
    """The communicating class, action probabilities for every state, and a bound to hold them against."""
    whole = small.whole_process(tables)
    if (rested := _rested(whole)) is None:
        return None
    process = whole.following(rested)
    if (found := _iterate(process, penalty)) is None:
        return None
    actions, values, gain = found
    mdp = CommunicatingClass(
        process, np.zeros(process.size, np.intp), np.ones(1), np.ones(process.size, bool)
    )
    table, arrives = outer_states.copied(mdp, whole, np.eye(4)[actions])
    choices, arrives, count = whole.choosing(table[whole.states]), arrives[whole.states], 0
    while count < np.count_nonzero(arrives) < whole.size:
        count = int(np.count_nonzero(arrives))
        arrives |= choices @ (whole.arrivals @ arrives) > 0
    if not arrives.all():
        return None
    return mdp, table, Certificate(penalty, reward_bound(mdp, penalty, values), values, np.array([gain]))


def _rested(whole: Process) -> Ints | None:
    """The packet starts in which a long spell of idling ends, if they all lead to each other."""
    tables = whole.tables
    if tables.layout.regimes == tables.layout.aux_size == 1 and not tables.leak and tables.net.amount.any():
        return np.array([whole.starts - 2])  # a full battery, and nothing decoded
    idling = small.SmallChain(whole, whole.choosing(np.eye(4)[np.zeros(whole.size, dtype=np.intp)]))
    return small.only_closed_class(idling.until_next_packet(np.empty((whole.size, 0)))[: whole.starts])


def _iterate(process: Process, penalty: float) -> tuple[Ints, Floats, float] | None:
    """The only optimal actions, each state's value, and the gain."""
    reward = np.where(process.allowed, process.decodes - penalty * process.drops, -np.inf)
    actions, own, starts = highest_feasible(process.allowed), 4 * np.arange(process.size), process.starts
    rewards, identity = np.ones((process.size, 2)), np.eye(max(starts, 4))
    for _ in range(_MOST_STEPS):
        rewards[:, 0] = reward.take(own + actions)
        chain = small.SmallChain(process, process.choosing(identity[actions, :4]))
        totals = chain.until_next_packet(rewards)
        # The fullest battery's value is 0, which frees its column for the gain.
        system = identity[:starts, :starts] - totals[:starts, :starts]
        system[:, -1] = totals[:starts, -1]
        try:
            solved = np.linalg.solve(system, totals[:starts, -2])
        except np.linalg.LinAlgError:
            return None
        values = totals.dot([*solved[:-1].tolist(), 0.0, 1.0, -solved[-1]])
        if not (largest := np.abs(values).max() + 1 + penalty) < 1e6 * (1 + penalty):
            return None
        options = reward + process.expected_next(values)
        before, actions = actions, options.argmax(axis=1)
        if (options.take(own + actions) - options.take(own + before)).max() <= _TIE * largest:
            options.sort(axis=1)
            unique = (options[:, -1] - options[:, -2]).min() > _TIE * largest
            return (before, values, float(solved[-1])) if unique else None
    return None
