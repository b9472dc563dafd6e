"""Exact long-run figures of a policy, from the first slot.

The figures are limits of time averages, so they exist for periodic chains too. Where the chain has
several closed classes, each counts with the probability of ending in it.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ehrx_gym import checks
from ehrx_gym.arrays import Floats, Ints
from ehrx_gym.chains.tables import EVENTS, Tables, compile_link
from ehrx_gym.policy import Policy, require_policy


@dataclass(frozen=True)
class Evaluation:
    """Long-run means per slot. Energies are in quanta.

    Attributes:
        throughput: packets decoded, s.
        drop_rate: packets dropped, d.
        ack_rate: ACKs sent.
        energy_spent: energy spent on sampling, decoding and feedback.
        energy_harvested: energy that arrives; it is either spent or overflows.
        energy_overflow: energy lost to a full battery.
        mean_battery: the battery at the start of a slot.
        occupation: the share of slots in each state and action, shaped like the policy's probabilities.
    """

    throughput: float
    drop_rate: float
    ack_rate: float
    energy_spent: float
    energy_harvested: float
    energy_overflow: float
    mean_battery: float
    occupation: Floats = field(repr=False, compare=False)

    @property
    def pdp(self) -> float:
        """The packet drop probability, d / (s + d)."""
        return self.drop_rate / (self.throughput + self.drop_rate)

    def reward(self, drop_penalty: float = 5.0) -> float:
        """The environment's mean reward per slot, s − drop_penalty · d."""
        return self.throughput - checks.number("drop_penalty", drop_penalty) * self.drop_rate


def evaluate(policy: Policy) -> Evaluation:
    """The exact long-run figures of `policy` on its link."""
    # Imported here so that making an environment does not load SciPy.
    from ehrx_gym.chains.packets import PacketChain
    from ehrx_gym.chains.process import reachable_process

    tables = compile_link(require_policy(policy).link)
    process = reachable_process(tables)
    probabilities = policy.probabilities.reshape(-1, 4)[process.states]
    choices = process.choosing(probabilities)
    shares = PacketChain(process, choices).occupation(process.first_slot)
    pairs = shares[:, None] * probabilities
    occupation = np.zeros(policy.probabilities.shape)
    occupation.reshape(-1, 4)[process.states] = pairs

    def mean(values: Floats) -> float:
        return float((pairs * values).sum())

    return Evaluation(
        throughput=mean(process.decodes),
        drop_rate=mean(process.drops),
        ack_rate=mean(tables.expected(EVENTS.acked, process.states)),
        energy_spent=mean(tables.expected(tables.spent, process.states)),
        energy_harvested=float(tables.arrivals.chance[-1] @ tables.arrivals.amount),
        energy_overflow=_overflow(tables, process.post_states, choices.T @ shares),
        mean_battery=float(shares @ tables.layout.components(process.states)["battery"]),
        occupation=occupation,
    )


def _overflow(tables: Tables, post_states: Ints, shares: Floats) -> float:
    """The mean energy that a full battery turns away, given the law of the state before the harvest."""
    arrivals, parts = tables.arrivals, tables.layout.components(post_states)
    levels = (tables.capacity + 1, tables.layout.regimes)
    places = np.ravel_multi_index((parts["battery"], parts.get("regime", 0)), levels)
    chances = np.bincount(places, shares, math.prod(levels)).reshape(levels) @ arrivals.chance[:-1]
    charged = np.arange(levels[0])[:, None] + arrivals.amount
    return float((chances * np.maximum(charged - tables.capacity, 0)).sum())
