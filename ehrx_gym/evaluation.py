"""Exact long-run metrics of a policy, from the first slot.

The metrics are limits of time averages, so they exist for periodic chains too. Where the chain has
several closed classes, each counts with the probability of ending in it.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ehrx_gym import checks
from ehrx_gym.arrays import Floats, Ints
from ehrx_gym.chains.layout import layout_of
from ehrx_gym.chains.tables import EVENTS, Tables, true_tables
from ehrx_gym.link import Link
from ehrx_gym.policy import Policy, carried, require_policy


@dataclass(frozen=True)
class Evaluation:
    """Long-run means per slot. Energies are in quanta.

    Attributes:
        throughput: packets decoded, s.
        drop_rate: packets dropped, d.
        ack_rate: ACKs sent.
        energy_spent: energy spent on sampling, decoding and feedback.
        energy_harvested: energy that arrives; it is spent, overflows or leaks.
        energy_overflow: energy lost to a full battery.
        mean_battery: the battery at the start of a slot.
        occupation: the share of slots in each state and action, shaped like the policy's probabilities.
        energy_leaked: energy lost to the leak, which takes nothing from an empty battery.
    """

    throughput: float
    drop_rate: float
    ack_rate: float
    energy_spent: float
    energy_harvested: float
    energy_overflow: float
    mean_battery: float
    occupation: Floats = field(repr=False, compare=False)
    energy_leaked: float = 0.0

    @property
    def pdp(self) -> float:
        """The packet drop probability, d / (s + d)."""
        return self.drop_rate / (self.throughput + self.drop_rate)

    def reward(self, drop_penalty: float = 5.0) -> float:
        """The environment's mean reward per slot, s − drop_penalty · d."""
        return self.throughput - checks.number("drop_penalty", drop_penalty) * self.drop_rate


def evaluate(policy: Policy, link: Link | None = None) -> Evaluation:
    """The exact long-run metrics of `policy` on its own link, or on `link`.

    On another link, the policy ignores the components of the state that it lacks, a battery above its
    own B counts as B, and a masked action idles.
    """
    return long_run(require_policy(policy) if link is None else carried(policy, link))[0]


def long_run(policy: Policy) -> tuple[Evaluation, Floats]:
    """The metrics, and the share of slots in each state of the link's `true_tables`."""
    # Imported here so that making an environment does not load SciPy.
    from ehrx_gym.chains import small
    from ehrx_gym.chains.packets import PacketChain
    from ehrx_gym.chains.process import reachable_process

    tables = true_tables(policy.link)
    is_small = small.suits(tables)
    process = small.whole_process(tables) if is_small else reachable_process(tables)
    layout = layout_of(policy.link)
    seen = tables.seen(process.states, layout)
    probabilities = policy.probabilities.reshape(-1, 4).take(seen, axis=0)
    choices = process.choosing(probabilities)
    shares = (small.SmallChain if is_small else PacketChain)(process, choices).occupation(process.first_slot)
    pairs = shares[:, None] * probabilities
    occupation = np.bincount(seen, shares, layout.size).reshape(*layout.shape, 1) * policy.probabilities
    overflow, missed = _clipped(tables, process.post_states, shares @ choices)

    def mean(values: Floats) -> float:
        return float((pairs * values).sum())

    metrics = Evaluation(
        throughput=mean(process.decodes),
        drop_rate=mean(process.drops),
        ack_rate=mean(tables.expected(EVENTS.acked, process.states)),
        energy_spent=mean(tables.expected(tables.spent, process.states)),
        energy_harvested=float(tables.arrivals.chance[-1] @ tables.arrivals.amount),
        energy_overflow=overflow,
        mean_battery=float(shares @ tables.layout.components(process.states)["battery"]),
        occupation=occupation,
        energy_leaked=max(tables.leak - missed, 0.0),
    )
    return metrics, np.bincount(process.states, shares, tables.layout.size).astype(float)


def _clipped(tables: Tables, post_states: Ints, shares: Floats) -> tuple[float, float]:
    """The mean by which the battery would pass B, and 0, from the state's distribution before the harvest."""
    arrivals, parts = tables.net, tables.layout.components(post_states)
    levels = (tables.capacity + 1, tables.layout.regimes)
    places = np.ravel_multi_index((parts["battery"], parts.get("regime", 0)), levels)
    chances = np.bincount(places, shares, math.prod(levels)).reshape(levels) @ arrivals.chance[:-1]
    charged = np.arange(levels[0])[:, None] + arrivals.amount
    above, below = (np.maximum(excess, 0) for excess in (charged - tables.capacity, -charged))
    return float((chances * above).sum()), float((chances * below).sum())
