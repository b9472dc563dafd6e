"""The paper's Algorithm 1: Dinkelbach iterations over the occupation-measure LP, on HiGHS.

From q = 1, each step minimises d − q·n over stationary occupation measures with s ≥ floor, and sets q
to that solution's d/n. Three things differ from the paper. The stopping rule is relative to q. States
that the LP never visits get actions that lead to those it does. And the result is held against the
certificate of the Lagrangian solver, so a failure of the LP's numerics cannot pass as an optimum.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ehrx_gym.base.arrays import Floats
from ehrx_gym.link import Link
from ehrx_gym.optimal import attained, lagrangian, mixing, search
from ehrx_gym.optimal.communicating import CommunicatingClass
from ehrx_gym.optimal.results import FEASIBILITY, Iteration, NumericalError, Solution

_MOST_ITERATIONS = 20  # the paper's I_max
_OVERSHOOTS = attained.OVERSHOOTS[:12]  # each try costs a whole run of Algorithm 1
_STOP = 1e-9
_TOLERANCES = (1e-10, 1e-9, 1e-7)  # HiGHS gives up on some links at the tighter ones
_SECONDS = 240.0
_ADVICE = 'the problem is feasible, and method="auto" solves it'


class OccupationProgram:
    """The paper's LP P4. It has one variable per feasible state and action."""

    def __init__(self, mdp: CommunicatingClass, floor: float) -> None:
        process = mdp.process
        self.pairs = states, actions = np.nonzero(process.allowed)
        self.decodes, self.drops = process.decodes[self.pairs], process.drops[self.pairs]
        self.new_packets = (states < process.starts).astype(float)
        ones, columns = np.ones(len(states)), np.arange(len(states))
        steps = process.taking(actions, states) @ process.arrivals
        balance = sparse.csr_array((ones, (states, columns))) - steps.T
        self._constraints: dict[str, Any] = {
            "A_eq": sparse.vstack([balance, sparse.csr_array((ones, (mdp.part[states], columns)))]),
            "b_eq": np.concatenate([np.zeros(process.size), mdp.weights]),
            "A_ub": -self.decodes[None, :],
            "b_ub": [-floor],
        }

    def minimise(self, q: float, **options: float) -> Any:
        """One HiGHS solve of the least d − q·n; SciPy's result."""
        return linprog(
            self.drops - q * self.new_packets, method="highs", options=options, **self._constraints
        )


def solve(link: Link, mdp: CommunicatingClass, floor: float) -> Solution:
    """The least PDP at a throughput of at least `floor`, by Algorithm 1."""
    reference = lagrangian.solve(link, mdp, floor)  # decides feasibility, and gives the bound
    floor = min(floor, reference.throughput)
    # The reference's actions serve where the LP says nothing.
    guide = reference.policy.probabilities.reshape(-1, 4)[mdp.process.states]
    deadline, aim = time.monotonic() + _SECONDS, floor
    table, history = _algorithm_1(mdp, aim, guide, deadline)
    # Under csi="sampled" the LP's receiver is genie-aided, so it may have to aim higher.
    for overshoot in () if attained.metrics_are_exact(link, mdp) else _OVERSHOOTS:
        if (short := floor - attained.metrics(link, mdp, table).throughput) <= FEASIBILITY * floor / 2:
            break
        aim = mixing.throughput(mdp, table) + short * overshoot
        table, history = _algorithm_1(mdp, min(aim, search.fastest_policy(mdp).throughput), guide, deadline)
    found = lagrangian.best_policy(link, mdp, [table], floor, reference.lower_bound)
    if found is None:
        raise NumericalError(
            f"the policy from HiGHS's solution misses the floor when evaluated exactly; {_ADVICE}"
        )
    policy, result = found
    return replace(
        reference,
        policy=policy,
        evaluation=result,
        lower_bound=min(reference.lower_bound, result.pdp),
        certified=lagrangian.meets(result.pdp, reference.lower_bound),
        method="dinkelbach",
        history=tuple(history),
    )


def _algorithm_1(
    mdp: CommunicatingClass, floor: float, guide: Floats, deadline: float
) -> tuple[Floats, list[Iteration]]:
    program = OccupationProgram(mdp, floor)
    q, history = 1.0, []
    for _ in range(_MOST_ITERATIONS):
        measure = _minimise(program, q, deadline)
        drops, packets = float(program.drops @ measure), float(program.new_packets @ measure)
        history.append(Iteration(q, drops - q * packets, drops / packets, float(program.decodes @ measure)))
        if history[-1].objective >= -_STOP * q * packets:
            break
        q = drops / packets
    pairs = np.zeros(mdp.process.allowed.shape)
    pairs[program.pairs] = measure
    return mdp.lead_into(pairs.sum(axis=1) > 0, mixing.from_occupation(pairs, guide)), history


def _minimise(program: OccupationProgram, q: float, deadline: float) -> Floats:
    for tolerance in _TOLERANCES:
        result = program.minimise(
            q,
            primal_feasibility_tolerance=tolerance,
            dual_feasibility_tolerance=tolerance,
            time_limit=max(deadline - time.monotonic(), 0.001),
        )
        if result.status == 0:
            return np.asarray(np.maximum(result.x, 0.0))
    cause = f"no answer in {_SECONDS:g} s" if time.monotonic() >= deadline else "a numerical failure"
    raise NumericalError(f"HiGHS ended with {cause} on the linear program; {_ADVICE}")
