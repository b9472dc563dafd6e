"""The best rule of three battery thresholds, by branch and bound.

A *box* is a range for each threshold. Allow in each state whatever some rule of the box does there: that
is a decision process, and its certificate bounds every rule of the box. A box that cannot beat the
best rule so far is dropped. Any other is cut where its optimal policy is least like a rule.
"""

import heapq
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from ehrx_gym.base.arrays import Bools, Floats, Ints
from ehrx_gym.chains.process import reachable_process
from ehrx_gym.chains.tables import compile_link
from ehrx_gym.evaluation import evaluate
from ehrx_gym.link import Link
from ehrx_gym.optimal import iteration, search
from ehrx_gym.optimal.certificate import certify
from ehrx_gym.optimal.communicating import CommunicatingClass
from ehrx_gym.optimal.iteration import DeterministicPolicy
from ehrx_gym.optimal.results import FEASIBILITY
from ehrx_gym.policy import Policy, from_actions
from ehrx_gym.slot import Action, highest_feasible

_TIE = 1e-9  # scores this close, relatively, are equal
_MOST_STATES = 100_000
_MOST_WORK = 50_000_000  # boxes × (states + _BOX_OVERHEAD): a few minutes
_BOX_OVERHEAD = 2_000


class Rule(NamedTuple):
    """The least battery at which the receiver does each thing; B + 1 stands for never."""

    sample: int
    ack_at_once: int
    ack_later: int


def as_policy(link: Link, rule: Rule) -> Policy:
    """The rule as a table."""
    states = np.arange(compile_link(link).layout.size)
    return from_actions(link, _options(link, states, rule, rule).argmax(axis=1))


def best_rule(link: Link, penalty: float, floor: float | None) -> Rule:
    """The rule of the highest reward or, under a floor, of the least PDP."""
    tables = compile_link(link)
    if tables.layout.size > _MOST_STATES:
        raise _too_large(link)
    process = reachable_process(tables)
    everything = CommunicatingClass(
        process, np.zeros(process.size, np.intp), np.ones(1), np.ones(process.size, bool)
    )
    battery = tables.layout.components(process.states)["battery"]
    scores: dict[Rule, float] = {}
    best, record = None, -np.inf
    order = count()
    boxes: list[tuple[float, int, Rule, Rule, Ints]] = [
        (-np.inf, 0, *_whole_box(link), highest_feasible(process.allowed).astype(np.int8))
    ]
    for _ in range(_MOST_WORK // (process.size + _BOX_OVERHEAD)):
        if not boxes or -boxes[0][0] <= record:
            break
        low, high, actions = heapq.heappop(boxes)[2:]
        rule = low
        if low != high:
            mdp = everything.allowing(_options(link, process.states, low, high))
            bound, policies = _relaxed(mdp, actions, penalty, floor)
            if bound <= record:
                continue
            pairs = sum(iteration.occupation(mdp, policy) for policy in policies)
            rule, halves = _cut(link, process.states, battery, np.asarray(pairs), low, high)
            for first, last in halves:  # among equal bounds, the newest box comes first
                heapq.heappush(boxes, (-bound, -next(order), first, last, policies[-1].actions))
        if rule not in scores:
            scores[rule] = _score(as_policy(link, rule), penalty, floor)
            if scores[rule] > record:
                best, record = rule, scores[rule] + _TIE * max(abs(scores[rule]), 0.01 * (floor is None))
    else:
        raise _too_large(link)
    if best is None:
        raise ValueError(f"no threshold policy reaches a throughput of {floor:.10g}; lower the floor")
    return best


def _whole_box(link: Link) -> tuple[Rule, Rule]:
    never, receive = link.battery_capacity + 1, link.sample_cost + link.decode_cost
    lowest = Rule(*(min(cost, never) for cost in (receive, receive + link.feedback_cost, link.feedback_cost)))
    if link.protocol == "adaptive":
        return lowest, Rule(never, never, never)
    return Rule(lowest.sample, never, never), Rule(never, never, never)  # the protocol decides on the ACK


def _options(link: Link, states: Ints, low: Rule, high: Rule) -> Bools:
    """The actions that some rule from `low` to `high` takes in each state."""
    tables = compile_link(link)
    parts = tables.layout.components(states)
    battery, held, last = parts["battery"], parts["decoded"] == 1, parts["attempt"] == link.max_attempts - 1
    feasible = tables.allowed.take(tables.layout.split(states)[0], axis=0)
    forced = ~feasible[:, Action.SAMPLE]  # without adaptive feedback, a sample may come only with its ACK
    options = np.empty_like(feasible)
    options[:, Action.ACK] = ~last & (battery >= low.ack_later)
    options[:, Action.SAMPLE] = (battery >= low.sample) & (last | (battery < high.ack_at_once))
    options[:, Action.SAMPLE_ACK] = (battery >= low.sample) & (forced | ~last & (battery >= low.ack_at_once))
    options &= feasible
    waits = battery < np.where(held, high.ack_later, high.sample)
    options[:, Action.IDLE] = waits | ~options[:, 1:].any(axis=1)
    return options


def _relaxed(
    mdp: CommunicatingClass, actions: Ints, penalty: float, floor: float | None
) -> tuple[float, Sequence[DeterministicPolicy]]:
    """A bound on the score of every policy of `mdp`, and the policies that come near it."""
    allowed = mdp.process.allowed
    actions = np.where(allowed[np.arange(len(actions)), actions], actions, highest_feasible(allowed))
    weights = np.array([1.0, -penalty if floor is None else 0.0])
    policy = iteration.assess(mdp, mdp.rewards, weights, actions.astype(np.int8))
    policy = iteration.iterate(mdp, mdp.rewards, weights, policy)
    bound = certify(mdp, -weights[1], policy).reward_bound
    if floor is None:
        return bound, [policy]
    if bound * (1 + FEASIBILITY) < floor:
        return -np.inf, []
    edge = search.edge_at(mdp, min(floor, policy.throughput), policy)
    bound = -certify(mdp, edge.penalty, edge.high).pdp_bound(mdp, floor * (1 - FEASIBILITY))
    return bound, [each for each in (edge.low, edge.high) if each is not None]


def _score(policy: Policy, penalty: float, floor: float | None) -> float:
    result = evaluate(policy)
    if floor is None:
        return result.reward(penalty)
    return -result.pdp if result.throughput * (1 + FEASIBILITY) >= floor else -np.inf


def _cut(
    link: Link, states: Ints, battery: Ints, pairs: Floats, low: Rule, high: Rule
) -> tuple[Rule, list[tuple[Rule, Rule]]]:
    """The rule of the box that is most like the occupation `pairs`, and the box's two halves."""
    parts = compile_link(link).layout.components(states)
    held, early = parts["decoded"] == 1, parts["attempt"] < link.max_attempts - 1
    idle, ack, sample, sample_ack = pairs.T
    choices = [
        (sample + sample_ack, idle * ~held),
        (sample_ack * early, sample * early),
        (ack, idle * held * early),
    ]
    nearest, cuts = [], []
    for name, first, last, (does, does_not) in zip(Rule._fields, low, high, choices, strict=True):
        levels = link.battery_capacity + 2
        # By threshold: the share of slots that act below it, and that refrain at or above it.
        below = np.append(0, np.bincount(battery, does, levels).cumsum())[first : last + 1]
        above = np.bincount(battery, does_not, levels)[::-1].cumsum()[::-1][first : last + 1]
        nearest.append(first + int(np.argmin(below + above)))
        if first < last:
            excluded = np.sqrt(below[1:] * above[:-1])  # what each half would forbid
            place = int(excluded.argmax()) if excluded.max() > _TIE else (last - first - 1) // 2
            cuts.append((excluded.max() * (excluded.max() > _TIE), last - first, name, first + place))
    _, _, name, level = max(cuts)
    return Rule(*nearest), [(low, high._replace(**{name: level})), (low._replace(**{name: level + 1}), high)]


def _too_large(link: Link) -> ValueError:
    return ValueError(
        f"a battery of {link.battery_capacity:,} quanta is too large for an exact search of thresholds on "
        "this link; use a coarser energy quantum"
    )
