"""Exact long-run metrics of a policy, from the first slot.

The metrics are limits of time averages, so they exist for periodic chains too. Where the chain has
several closed classes, each counts with the probability of ending in it.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.chains.layout import layout_of
from ehrx_gym.chains.tables import EVENTS, Tables, true_tables
from ehrx_gym.link import Link
from ehrx_gym.policy import Policy, carried, require_policy


@dataclass(frozen=True)
class Evaluation:
    """The exact long-run metrics of a policy, as `evaluate` returns them.

    Attributes:
        throughput: The packets decoded per slot.
        drop_rate: The packets dropped per slot.
        ack_rate: The acknowledgements (ACKs) sent per slot.
        energy_spent: The quanta per slot spent on samples, decodes and ACKs.
        energy_harvested: The quanta per slot that arrive. They are spent, overflow or leak.
        energy_overflow: The quanta per slot lost because the battery is full.
        mean_battery: The mean quanta in the battery at the start of a slot.
        occupation: The share of slots with each state and action. It has the shape of `Policy.probabilities`,
            and sums to 1.
        energy_leaked: The quanta per slot lost to the leak, which takes nothing from an empty battery.

    Example:
        >>> from ehrx_gym import Link, evaluate, myopic
        >>> exact = evaluate(myopic(Link()))
        >>> print(f"{exact.energy_spent:.3f} + {exact.energy_overflow:.3f} = {exact.energy_harvested:.3f}")
        3.567 + 0.033 = 3.600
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
        """The packet drop probability (PDP), which is `drop_rate / (throughput + drop_rate)`."""
        return self.drop_rate / (self.throughput + self.drop_rate)

    def reward(self, drop_penalty: float = 5.0) -> float:
        """Compute the mean reward per slot that the policy earns in the environment.

        Args:
            drop_penalty: The price of a drop in decoded packets, at least 0.

        Returns:
            `throughput - drop_penalty * drop_rate`.

        Raises:
            ValueError: When `drop_penalty` is not a finite number of at least 0.
        """
        return self.throughput - checks.number("drop_penalty", drop_penalty) * self.drop_rate


def evaluate(policy: Policy, link: Link | None = None) -> Evaluation:
    """Compute the exact long-run metrics of a policy, without simulation.

    The metrics are the limits of time averages from the first slot, so they exist for periodic policies too.
    Where the receiver can end up in one of several closed communicating classes, each class counts with the
    probability of ending in it.

    Args:
        policy: The `Policy` to evaluate.
        link: The `Link` to run it on, or None for the policy's own. On another link, the policy ignores the
            components of the state that it lacks, a battery above its own capacity counts as full, and a
            masked action idles. That link needs the same `max_attempts`, and every component of the state
            that the policy depends on.

    Returns:
        An `Evaluation`.

    Raises:
        TypeError: When `policy` is not a `Policy`, or `link` is not a `Link`.
        ValueError: When the policy does not fit `link`, or the link is too large for exact evaluation.

    Example:
        >>> from ehrx_gym import Link, evaluate, myopic
        >>> policy = myopic(Link())
        >>> exact = evaluate(policy)
        >>> print(f"{exact.pdp:.4f} {exact.throughput:.4f}")
        0.0837 0.4188
        >>> round(evaluate(policy, link=Link(channel=0.5)).pdp, 4)  # on a worse channel
        0.1522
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
