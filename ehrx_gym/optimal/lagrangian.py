"""The default solver: search the frontier, mix two vertices, and certify the result."""

from collections.abc import Iterable
from functools import partial
from itertools import chain

import numpy as np

from ehrx_gym.base.arrays import Floats
from ehrx_gym.chains.small import suits
from ehrx_gym.chains.tables import Tables
from ehrx_gym.evaluation import Evaluation, evaluate
from ehrx_gym.link import Link, partly_observed
from ehrx_gym.optimal import attained, iteration, mixing, outer_states, search, small
from ehrx_gym.optimal.certificate import Certificate, certify
from ehrx_gym.optimal.communicating import CommunicatingClass
from ehrx_gym.optimal.results import FEASIBILITY, InfeasibleError, Solution
from ehrx_gym.policy import Policy

_PDP_GAP = 1e-7
_REWARD_GAP = 1e-9
_BEYOND_ROUNDING = 1e-4  # no concession closes a gap this wide
# Near the highest throughput the frontier can be so steep that rounding error in the throughput
# moves the PDP. Giving up this share of the floor then lets the bound be met.
_CONCESSIONS = (0.0, 1e-11, 3e-10)


def solve(link: Link, mdp: CommunicatingClass, floor: float) -> Solution:
    """The least PDP at a throughput of at least `floor`."""
    fastest = search.fastest_policy(mdp)
    exact, asked = attained.metrics_are_exact(link, mdp), floor
    if floor > fastest.throughput * (1 + FEASIBILITY):
        raise _infeasible(link, mdp, floor, fastest)
    floor = min(floor, fastest.throughput)
    solutions = []
    for concession in _CONCESSIONS:
        aim = floor * (1 - concession)
        edge = search.edge_at(mdp, aim, fastest)
        certificate = certify(
            mdp, edge.penalty, edge.high, partial(_certifies, mdp, floor, _pdp_on(edge, aim))
        )
        bound = certificate.pdp_bound(mdp, floor)
        candidates = mixing.candidates(mdp, edge, aim, certificate)
        if not exact:
            aimed = attained.aimed_at(link, mdp, aim, edge, certificate)
            candidates = chain(aimed, candidates, attained.last_resorts(mdp, fastest))
        found = best_policy(link, mdp, candidates, floor, bound)
        if found is not None:
            solutions.append(_solution(mdp, *found, certificate, bound, meets(found[1].pdp, bound)))
            if solutions[-1].certified:
                return solutions[-1]
            if not exact and found[1].pdp > bound * (1 + _BEYOND_ROUNDING):
                break
    if not solutions:
        raise _infeasible(link, mdp, asked, fastest)
    return min(solutions, key=lambda solution: solution.pdp)


def best_reward(link: Link, mdp: CommunicatingClass, penalty: float) -> Solution:
    """The highest throughput − penalty · drop rate."""
    best = iteration.optimal_policy(mdp, penalty)
    allowance = _allowance(best, penalty)
    reward = best.throughput - penalty * best.drop_rate
    certificate = certify(mdp, penalty, best, lambda each: each.reward_bound - reward <= allowance)
    found = []
    tables = attained.last_resorts(mdp, best)
    for policy in (policy for table in tables for policy in outer_states.extensions(link, mdp, table)):
        found.append((policy, evaluate(policy)))
        if certified := certificate.reward_bound - found[-1][1].reward(penalty) <= allowance:
            break
    policy, result = max(found, key=lambda each: each[1].reward(penalty))
    bound = certificate.pdp_bound(mdp, result.throughput)
    return _solution(mdp, policy, result, certificate, bound, certified)


def best_reward_if_small(link: Link, tables: Tables, penalty: float) -> Solution | None:
    """The same, if the link is small and the quick method is certified on it."""
    if partly_observed(link) or not suits(tables) or not (found := small.proposal(tables, penalty)):
        return None
    mdp, table, certificate = found
    result = evaluate(policy := Policy(link, table.reshape(*tables.layout.shape, 4)))
    if not certificate.reward_bound - result.reward(penalty) <= _allowance(result, penalty):
        return None
    return _solution(mdp, policy, result, certificate, certificate.pdp_bound(mdp, result.throughput), True)


def best_policy(
    link: Link, mdp: CommunicatingClass, candidates: Iterable[Floats], floor: float, bound: float
) -> tuple[Policy, Evaluation] | None:
    """The first candidate whose exact metrics meet floor and bound, or else the best on the floor."""
    best = None
    for probabilities in candidates:
        for policy in outer_states.extensions(link, mdp, probabilities):
            result = evaluate(policy)
            if result.throughput * (1 + FEASIBILITY) < floor:
                continue
            if meets(result.pdp, bound):
                return policy, result
            if best is None or result.pdp < best[1].pdp:
                best = policy, result
    return best


def meets(pdp: float, bound: float) -> bool:
    """Whether a PDP is certified by a lower bound."""
    return pdp - bound <= _PDP_GAP * pdp + search.NEGLIGIBLE_PDP


def _allowance(rates: Evaluation | iteration.DeterministicPolicy, penalty: float) -> float:
    """How far under its bound a certified reward may be."""
    return _REWARD_GAP * (rates.throughput + penalty * rates.drop_rate)


def _infeasible(
    link: Link, mdp: CommunicatingClass, floor: float, fastest: iteration.DeterministicPolicy
) -> InfeasibleError:
    return InfeasibleError(floor, *attained.highest_throughput(link, mdp, fastest))


def _certifies(mdp: CommunicatingClass, floor: float, pdp: float, certificate: Certificate) -> bool:
    return meets(pdp, certificate.pdp_bound(mdp, floor))


def _pdp_on(edge: search.Edge, floor: float) -> float:
    if edge.low is None:
        return edge.high.pdp
    ends = (edge.low, edge.high)
    drops = float(np.interp(floor, [end.throughput for end in ends], [end.drop_rate for end in ends]))
    return drops / (floor + drops)


def _solution(
    mdp: CommunicatingClass,
    policy: Policy,
    result: Evaluation,
    certificate: Certificate,
    bound: float,
    certified: bool,
) -> Solution:
    return Solution(
        policy=policy,
        evaluation=result,
        lower_bound=min(bound, result.pdp),
        certified=certified,
        penalty=certificate.penalty,
        reward_bound=certificate.reward_bound,
        method="lagrangian",
        history=(),
        _advantage=partial(outer_states.advantages, mdp, certificate),
    )
