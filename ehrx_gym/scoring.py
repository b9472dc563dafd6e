"""Exact scores of an agent, against the optimum and the myopic policy."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from statistics import fmean
from typing import Any, TypeAlias

import numpy as np

from ehrx_gym import checks
from ehrx_gym.arrays import Floats
from ehrx_gym.evaluation import evaluate
from ehrx_gym.link import Link, components
from ehrx_gym.link_list import as_links, is_list, naming, with_largest_battery
from ehrx_gym.policy import Policy, carried, feasible, myopic, uniform
from ehrx_gym.slot import Rules, rules_of
from ehrx_gym.tabulation import tabulate, trained_on

Row: TypeAlias = dict[str, Any]

SHORTFALL_ALLOWED = 0.002  # packets per slot; a learner that only measures its throughput cannot aim closer
_SHARE_ALLOWED = 0.01  # of a floor, where that is less
_NO_GAP = 1e-9
_MUCH_MASKED = 0.05  # of the slots
_MEANS = ("pdp", "throughput", "reward", "regret")


@dataclass(frozen=True)
class Score:
    """The exact long-run metrics of an agent, as `score` returns them. One that is undefined is None.

    Attributes:
        pdp: the packet drop probability.
        throughput: packets decoded per slot.
        reward: the reward per slot, throughput − drop_penalty · drops.
        regret: the optimal reward per slot less the agent's. Under a floor, both are taken at the penalty
            for which the floor's optimal policy earns most.
        gap_closed: 1 − regret / the myopic policy's regret, so 1 is optimal. It is None where the myopic
            policy is optimal, and for an agent that misses the floor by over 0.002 or over 1%.
        shortfall: how far the throughput is under the floor; None without a floor.
        floor_held: False for an agent that misses the floor in that way; None without a floor.
        policy: the agent as a table; for a list of links, on the first with the largest battery.
        by_link: for a list of links, the score on each. The metrics above are then the means of these, but
            `gap_closed` is taken from the mean regrets, and `floor_held` needs the floor held on every link.
    """

    pdp: float
    throughput: float
    reward: float
    regret: float
    gap_closed: float | None
    shortfall: float | None
    floor_held: bool | None
    policy: Policy = field(repr=False)
    by_link: tuple["Score", ...] = field(default=(), repr=False)

    def _repr_html_(self) -> str:
        from ehrx_gym.readable import notebook  # loads Matplotlib

        return notebook.of_metrics(
            {key: each for key, each in vars(self).items() if key not in ("policy", "by_link")}, self.policy
        )


def score(
    agent: Any,
    link: Any = None,
    *,
    links: Any = None,
    observation: str | None = None,
    output: str | None = None,
    drop_penalty: float = 5.0,
    min_throughput: float | None = None,
) -> Score:
    """Score an agent exactly, by asking it what it does in every state. No episode is run.

    Args:
        agent: a `Policy`; a stable-baselines3 model; a torch module, which is asked once for a batch of all
            states, in evaluation mode, and left as it was; or a function `agent(obs)` or `agent(obs, mask)`.
        link: a `Link`, a link file or a dict of its fields. By default it is a `Policy`'s own link, or the
            link or links of the environment that a model holds, or else the default link of `gym.make`.
        links: a list of links, as for `gym.make`; it may also stand in the place of `link`. The agent is
            scored on each, with the observations of the largest battery, as in that environment. A model
            that holds an environment of several links gets that environment's observations on any link.
        observation: the form that a module or a function takes: "state" (the default), "index" or
            "features". A model's form is read from its observation space.
        output: what a module or a function returns. "logits" go through a softmax over the feasible actions,
            and "values" give the best feasible action. "probabilities" and "action" are taken as they are, so
            a masked action idles, as in the environment. A function that returns one of those two needs no
            `output`. A model is scored as it samples, and a DQN as it is greedy; "action" scores any
            model's `predict(deterministic=True)`.
        drop_penalty: the price of a drop in the reward, in decoded packets.
        min_throughput: score against the least packet drop probability at this throughput or more.

    Returns:
        A `Score`. It comes with a RuntimeWarning if the agent picks a masked action in over 5% of its slots.

    Raises:
        ValueError: the agent does not take these observations, or does not return such an output.
        optimal.InfeasibleError: no policy reaches `min_throughput`.

    Example:
        >>> exact = score(lambda state: [0, 1, 2, 3 if state[0] >= 12 else 1], output="values")
        >>> print(f"{exact.pdp:.4f} {exact.gap_closed:.0%}")
        0.0502 66%
    """
    penalty = checks.number("drop_penalty", drop_penalty)
    floor = None if min_throughput is None else checks.number("min_throughput", min_throughput)
    if links is None and is_list(link):
        link, links = None, link
    own = ((agent.link,), penalty) if isinstance(agent, Policy) else trained_on(agent)
    own_links, own_penalty = own or (None, penalty)
    if floor is None and penalty == 5 != own_penalty:
        message = (
            f"the model's environment has drop_penalty={own_penalty:g}, but it is scored at 5; "
            f"pass drop_penalty={own_penalty:g} to score it as it was trained"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    chosen = own_links if own_links and link is None and links is None else as_links(link, links)
    listed, largest = links is not None or len(chosen) > 1, with_largest_battery(chosen)
    if own_links and len(own_links) > 1:
        largest = _as_in_training(own_links, largest)
    tables: dict[Rules, Floats] = {}  # what an agent does depends on the link only through its masks
    results = []
    for index, each in enumerate(chosen):
        if isinstance(agent, Policy):
            policy, masked = agent if each == agent.link else carried(agent, each), np.zeros(1)
        else:
            if (rules := rules_of(each)) not in tables:
                shown = replace(largest, **rules._asdict())
                tables[rules] = tabulate(agent, shown, observation, output)
            table = tables[rules][: math.prod(each.state_shape)]
            policy = Policy(each, table.reshape(*each.state_shape, 4), on_invalid="idle")
            masked = (table * ~feasible(each)).sum(axis=1)
        with naming(index if listed else None):
            results.append(_on_one_link(policy, masked, penalty, floor))
    scores, gaps, masked_shares = zip(*results, strict=True)
    if (share := fmean(masked_shares)) > _MUCH_MASKED:
        warnings.warn(
            f"the agent picks a masked action in {share:.0%} of its slots, and is scored as idling there, as "
            'in the environment; to score its best feasible choices, give its output="logits" or "values"',
            RuntimeWarning,
            stacklevel=2,
        )
    return _mean(scores, fmean(gaps)) if listed else results[0][0]


def _as_in_training(trained: tuple[Link, ...], wanted: Link) -> Link:
    """The link whose observations a model saw among several. They must cover the states of `wanted`."""
    largest = with_largest_battery(trained)
    covered = components(largest) | {"battery": min(largest.battery_capacity, wanted.battery_capacity) + 1}
    if components(wanted) != covered:
        raise ValueError(
            f"the model's environment has the states {components(largest)}, which do not cover a link with "
            f"{components(wanted)}; score it on links with the same components and no larger battery"
        )
    return largest


def _on_one_link(
    policy: Policy, masked: Floats, penalty: float, floor: float | None
) -> tuple[Score, float, float]:
    """The score, the myopic policy's regret, and the long-run mean of `masked`, which is by state."""
    scorer, result = _scorer(policy.link, penalty, floor), evaluate(policy)
    row = scorer.score_in_full(result.throughput, result.drop_rate)
    metrics = {key: row[key] for key in (*_MEANS, "gap_closed")}
    held = None if floor is None else not misses_floor(result.throughput, floor)
    exact = Score(**metrics, shortfall=row.get("shortfall"), floor_held=held, policy=policy)
    return exact, scorer.gap, float((result.occupation.sum(axis=-1).ravel() * masked).sum())


def _mean(scores: tuple[Score, ...], gap: float) -> Score:
    """`gap` is the mean regret of the myopic policy."""
    means = {key: fmean(getattr(each, key) for each in scores) for key in _MEANS}
    policy = max((each.policy for each in scores), key=lambda each: each.link.battery_capacity)
    shortfall = held = None
    if scores[0].shortfall is not None:
        shortfall = fmean(each.shortfall or 0.0 for each in scores)
        held = all(each.floor_held for each in scores)
    closed = None if held is False else _gap_closed(means["regret"], gap)
    return Score(
        **means, gap_closed=closed, shortfall=shortfall, floor_held=held, policy=policy, by_link=scores
    )


def _gap_closed(regret: float, gap: float) -> float | None:
    return 1 - regret / gap if gap > _NO_GAP else None


def misses_floor(throughput: float, floor: float) -> bool:
    """Whether a throughput is further under the floor than a learner is allowed."""
    return floor - throughput > min(SHORTFALL_ALLOWED, _SHARE_ALLOWED * floor)


class Scorer:
    """The optimum of a problem, and the scores that refer to it."""

    def __init__(self, link: Link, drop_penalty: float, min_throughput: float | None) -> None:
        from ehrx_gym import optimal  # loads SciPy

        self.link, self.drop_penalty, self.min_throughput = link, drop_penalty, min_throughput
        if min_throughput is None:
            self.optimum = optimal.best_reward(link, drop_penalty)
        else:
            self.optimum = optimal.solve(link, min_throughput)
        self.references = {
            "optimal": self.optimum.policy,
            "myopic": myopic(link),
            "random": uniform(link),
        }
        self.myopic = evaluate(self.references["myopic"])
        self.gap = self.optimum.reward - self.myopic.reward(self.optimum.penalty)  # the myopic regret

    def score(self, policy: Policy) -> Row:
        """The metrics of `policy` and its scores."""
        result = evaluate(policy)
        return self.score_rates(result.throughput, result.drop_rate)

    def score_rates(self, throughput: float, drop_rate: float) -> Row:
        """The scores of a policy with these long-run rates; a score that is undefined is None.

        Under a floor, regret is taken at the penalty for which the constrained optimum is best.
        """
        optimum = self.optimum
        pdp = drop_rate / (throughput + drop_rate)
        regret = max(optimum.reward - (throughput - optimum.penalty * drop_rate), 0.0)
        row = {"pdp": pdp, "throughput": throughput, "reward": throughput - self.drop_penalty * drop_rate}
        if self.min_throughput is None:
            return row | {"regret": regret, "gap_closed": self.gap_closed(regret)}
        return row | {
            "regret": regret,
            "shortfall": max(self.min_throughput - throughput, 0.0),
            "pdp_ratio": pdp / optimum.pdp if optimum.pdp > 0 else None,
        }

    def score_in_full(self, throughput: float, drop_rate: float) -> Row:
        """As `score_rates`, with a gap closed under a floor too, for a policy that keeps to the floor."""
        row = self.score_rates(throughput, drop_rate)
        missed = self.min_throughput is not None and misses_floor(throughput, self.min_throughput)
        return row | {"gap_closed": None if missed else self.gap_closed(row["regret"])}

    @property
    def penalties(self) -> Row:
        """The penalties at which the reward and the regret are taken."""
        return {"drop_penalty": self.drop_penalty, "regret_penalty": self.optimum.penalty}

    @property
    def legend(self) -> str:
        """The same in words."""
        if self.min_throughput is None:
            return f"Reward, regret and gap closed are at penalty {self.drop_penalty:g}."
        return (
            f"Reward is at penalty {self.drop_penalty:g}. Regret is at penalty {self.optimum.penalty:.4g}, "
            f"at which the policy of least PDP under the floor {self.min_throughput:g} earns most."
        )

    def gap_closed(self, regret: float) -> float | None:
        """1 at no regret and 0 at the myopic policy's; None where the myopic policy is optimal."""
        return _gap_closed(regret, self.gap)

    def reference_rows(self, others: Mapping[str, Policy] | None = None) -> list[Row]:
        """The rows of the optimal, myopic and random policies, and of any `others`."""
        policies = {**self.references, **(others or {})}
        return [{"policy": name, "seed": None, **self.score(policy)} for name, policy in policies.items()]


_scorer = lru_cache(maxsize=4)(Scorer)
