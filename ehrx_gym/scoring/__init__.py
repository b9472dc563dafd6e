"""Exact scores of an agent, against the optimum and the myopic policy."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from statistics import fmean
from typing import Any, overload

import numpy as np

from ehrx_gym import mdp
from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Floats
from ehrx_gym.base.display import Displayed
from ehrx_gym.chains.layout import layout_of
from ehrx_gym.evaluation import evaluate
from ehrx_gym.link import Link, components
from ehrx_gym.link_list import as_links, is_list, naming, with_largest_battery
from ehrx_gym.policy import Policy, carried, feasible
from ehrx_gym.scoring.held_envs import Held, held_by
from ehrx_gym.scoring.of_model import on_model, other_models
from ehrx_gym.scoring.references import Scorer, gap_closed, misses_floor
from ehrx_gym.scoring.tabulation import of_link, tabulate
from ehrx_gym.slot import Action, Rules, rules_of

_DEFAULT_PENALTY = 5.0
_MUCH_MASKED = 0.05  # of the slots
_MEANS = ("pdp", "throughput", "reward", "regret")


@dataclass(frozen=True)
class Score(Displayed):
    """The exact long-run metrics of an agent beside the optimum, as `score` returns them.

    An agent misses a throughput floor when it is under it by more than 0.002 packets per slot, or by more
    than 1% of the floor.

    Attributes:
        pdp: The packet drop probability (PDP).
        throughput: The packets decoded per slot.
        reward: The reward per slot, which is the throughput less `drop_penalty` times the drops per slot.
        regret: The optimal reward per slot less the agent's. Under a floor, both are taken at the drop
            penalty for which the floor's optimal policy earns the highest reward.
        gap_closed: 1 less the ratio of the regret to the myopic policy's, so 1 is optimal and 0 is as good as
            the myopic policy. It is None where the myopic policy is optimal, and for an agent that misses the
            floor.
        shortfall: How far the throughput is under the floor, in packets per slot. It is 0 on or above the
            floor, and None without a floor.
        floor_held: False if the agent misses the floor, True if not, and None without a floor.
        policy: The agent as a `Policy`. For a list of links, it is that on the first link with the largest
            battery.
        by_link: For a list of links, the `Score` on each, and otherwise empty. The metrics above are then the
            means of these, except that `gap_closed` is taken from the mean regrets, and `floor_held` needs
            the floor held on every link.

    Example:
        >>> from ehrx_gym import Link, myopic, score
        >>> exact = score(myopic(Link()), links=[Link(), Link(channel=0.9)])
        >>> print(f"{exact.pdp:.4f}", [round(each.pdp, 4) for each in exact.by_link])
        0.0599 [0.0837, 0.0362]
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

    def __str__(self) -> str:
        return ", ".join(
            f"{key} {each if isinstance(each, bool) else format(each, '.5g')}"
            for key, each in self._metrics().items()
            if each is not None
        )

    def _metrics(self) -> dict[str, Any]:
        return {key: each for key, each in vars(self).items() if key not in ("policy", "by_link")}


@overload
def score(
    agent: Any, link: mdp.Model, *, observation: str | None = ..., output: str | None = ...
) -> mdp.Score: ...
@overload
def score(
    agent: Any,
    link: Any = ...,
    *,
    links: Any = ...,
    observation: str | None = ...,
    output: str | None = ...,
    drop_penalty: float = ...,
    min_throughput: float | None = ...,
) -> Score: ...
def score(
    agent: Any,
    link: Any = None,
    *,
    links: Any = None,
    observation: str | None = None,
    output: str | None = None,
    drop_penalty: float = _DEFAULT_PENALTY,
    min_throughput: float | None = None,
) -> Score | mdp.Score:
    """Score an agent exactly against the optimum, by asking it what it does in every state.

    No episode is run. An agent that draws its actions at random must return its logits or probabilities,
    since one draw in each state would be a different policy. An agent with memory cannot be scored in this
    way; measure it with `RegretMeter`.

    Args:
        agent: One of four kinds of agent.

            - A `Policy`. On a link other than its own it acts as in `evaluate`. On an `mdp.Model`, an array
              as for `mdp.evaluate` will do too.
            - A stable-baselines3 or sb3-contrib model. It gets the action mask if its `predict` takes one.
              Every environment that it holds is checked, with every wrapper. `MaskInObservation` and
              `VecNormalize` are applied, and any wrapper that is not known to be harmless gets a warning.
            - A torch module, which may be compiled, scripted, traced, frozen or exported. It is called on
              batches of all states, in evaluation mode and on its own device, and is left as it was. It may
              return a tensor, a `Categorical`, or a tuple that begins with either.
            - A function `agent(obs)` or `agent(obs, mask)`, which is called for each state.

            A module or a function gets a copy of the mask if it has a parameter that is named for one, or
            cannot be called without a second argument.

        link: A `Link`, a link file or a dict of a link's fields; or an `mdp.Model`, which takes no `links`,
            `drop_penalty` or `min_throughput`. None means the own link of a `Policy`, or what the
            environments that a model holds play, or else the default link.
        links: A list of links as for `ReceiverEnv`, or None for one link. The list may also be given as
            `link`. The agent is scored on each, with the observations of the largest battery, as in that
            environment. A model that holds an environment of several links gets that environment's
            observations on any link, whose battery must then be no larger.
        observation: The form of observation that a module or a function takes, which is "state", "index" or
            "features". None means the environment's default, except that a model's form is read from its
            observation space.
        output: What the agent returns. "logits" go through a softmax over the feasible actions, and "values"
            give the feasible action of the highest value. "probabilities" and "action" are taken as they are,
            so a masked action idles, as in the environment. A `Categorical` is masked in every case. None
            suits a function that returns probabilities or an action, and a module that returns an action or a
            `Categorical`. With None, a model is scored as it draws, and a deep Q-network (DQN) as it acts
            greedily. For a model, "action" scores `predict(deterministic=True)`, and "logits" (or "values"
            for a DQN) masks one that was trained without masks.
        drop_penalty: The price of a drop in the reward, in decoded packets, at least 0.
        min_throughput: A throughput floor in packets decoded per slot, or None for no floor. With a floor,
            the optimum is the policy of least packet drop probability (PDP) that reaches it.

    Returns:
        A `Score`, or for an `mdp.Model` an `mdp.Score`.

    Raises:
        TypeError: When the agent is of none of these kinds.
        ValueError: When the agent does not take these observations or does not return such an output, or a
            link or another value is not valid.
        ehrx_gym.optimal.InfeasibleError: When no policy reaches `min_throughput`.

    Warns:
        RuntimeWarning: When the score may not be the agent's. The agent gives different answers for one
            state, has a recurrent layer, or seems not to fit `output` or the link; or a model's environment
            has an unknown wrapper, another battery, a recorded harvest, changing links or a stray
            setting, or has lost its `VecNormalize`. Also when the agent picks a masked action in over 5% of
            its slots, and when a model that was trained for a floor or another drop penalty is scored at the
            default one.

    Example:
        >>> from ehrx_gym import score
        >>> exact = score(lambda state: [0, 1, 2, 3 if state[0] >= 12 else 1], output="values")
        >>> print(f"{exact.pdp:.4f} {exact.gap_closed:.0%}")
        0.0502 66%
    """
    penalty = checks.number("drop_penalty", drop_penalty)
    floor = None if min_throughput is None else checks.number("min_throughput", min_throughput)
    if links is None and is_list(link):
        link, links = None, link
    held, given = held_by(agent), link is not None or links is not None
    if isinstance(link, mdp.Model) or (held.models and not given):
        if links is not None or floor is not None or penalty != _DEFAULT_PENALTY:
            raise ValueError(
                "links, drop_penalty and min_throughput belong to a link; an mdp.Model is scored on its own "
                "reward, so make one with the reward that you mean"
            )
        model = link or held.models[0]
        for doubt in (*held.doubts, *other_models(held, model, given)):
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        exact, share = on_model(agent, model, observation, output)
        _warn_if_much_masked(share, "playing the first feasible one")
        return exact
    own = (agent.link,) if isinstance(agent, Policy) else _played(held)
    chosen = own if own and not given else as_links(link, links)
    listed, largest = links is not None or len(chosen) > 1, with_largest_battery(chosen)
    if any(setup.listed for setup in held.setups):
        largest = _as_in_training(own, largest)
    doubts = [*held.doubts, *_other_observations(held, largest, len(chosen) > 1)]
    if floor is None and penalty == _DEFAULT_PENALTY:
        doubts += _other_goal(held)
    if not given and any(setup.recording is not None or setup.change_every for setup in held.setups):
        doubts.append(
            "the model's environment has harvest_trace or change_every, but the score is for links that stay "
            "as they are, with their own harvest; give the links if you mean that, or use RegretMeter"
        )
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    tables: dict[Rules, Floats] = {}  # what an agent does depends on the link only through its masks
    results = []
    for index, each in enumerate(chosen):
        if isinstance(agent, Policy):
            policy, masked = agent if each == agent.link else carried(agent, each), np.zeros(1)
        else:
            if (rules := rules_of(each)) not in tables:
                shown = replace(largest, **rules._asdict())
                tables[rules] = tabulate(agent, of_link(shown), observation, output)
            table = tables[rules][: math.prod(each.state_shape)]
            policy = Policy(each, table.reshape(*each.state_shape, len(Action)), on_invalid="idle")
            masked = (table * ~feasible(each)).sum(axis=1)
        with naming(index if listed else None):
            results.append(_on_one_link(policy, masked, penalty, floor))
    scores, gaps, masked_shares = zip(*results, strict=True)
    _warn_if_much_masked(fmean(masked_shares), "idling")
    return _mean(scores, fmean(gaps)) if listed else results[0][0]


def _warn_if_much_masked(share: float, instead: str) -> None:
    if share > _MUCH_MASKED:
        warnings.warn(
            f"the agent picks a masked action in {share:.0%} of its slots, and is scored as {instead} there, "
            "as in the environment; to score its best feasible choices, give its "
            'output="logits" or "values"',
            RuntimeWarning,
            stacklevel=3,
        )


def _played(held: Held) -> tuple[Link, ...]:
    """The links of a model's environments, each repeated in proportion to its share of the episodes."""
    counts = Counter(setup.links for setup in held.setups)
    common = math.lcm(*map(len, counts))
    repeats = {links: count * common // len(links) for links, count in counts.items()}
    least = math.gcd(*repeats.values())
    return tuple(link for links, count in repeats.items() for link in links * (count // least))


def _other_observations(held: Held, shown: Link, several: bool) -> Iterator[str]:
    """Features can have the same space on links whose states differ. In the other forms that is refused."""
    seen = {setup.stack.layout for setup in held.setups if setup.observe.mode == "features"}
    if seen and (layout_of(shown) not in seen or (several and len(seen) > 1)):
        trained = " and ".join(sorted(str(each.sizes) for each in seen))
        yield (
            f"the model was trained on the features of {trained}, but is given those of {components(shown)}, "
            "which mean something else; score it on one link of its training, or on [trained_link, "
            "smaller_link] and read by_link[1]"
        )


def _other_goal(held: Held) -> Iterator[str]:
    """What the model was trained for, if that is not the reward at the default penalty."""
    penalties = {setup.drop_penalty for setup in held.setups} - {_DEFAULT_PENALTY}
    name, values = ("min_throughput", held.floors) if held.floors else ("drop_penalty", penalties)
    if values:
        keywords = " or ".join(f"{name}={value:g}" for value in sorted(values))
        yield (
            f"the model's environment has {keywords}, but it is scored at {_DEFAULT_PENALTY:g} per drop with "
            f"no floor; pass {keywords} to score it as it was trained"
        )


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
    closed = None if held is False else gap_closed(means["regret"], gap)
    return Score(
        **means, gap_closed=closed, shortfall=shortfall, floor_held=held, policy=policy, by_link=scores
    )


_scorer = lru_cache(maxsize=4)(Scorer)
