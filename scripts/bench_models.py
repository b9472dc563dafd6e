"""The compiler, the solver and the environment of `ehrx_gym.mdp`, each beside a peer in the same run.

python scripts/bench_models.py [compile] [solve] [constraints] [million] [env]    # all by default

`solve` needs the extra [bench]. A machine's speed drifts, so rivals take turns, and each counts with its best
round. All but the environments have a new process for each round. A peer is stopped after a minute, and HiGHS
after five. No peer is charged for building its input.
"""

import importlib
import multiprocessing
import resource
import sys
import time
import timeit
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

from ehrx_gym import mdp, models

TOLERANCE, PATIENCE = 1e-7, 60.0
MODELS: dict[str, Callable[[], mdp.Model]] = {
    "dual_harvest": partial(models.dual_harvest, battery_capacity=73),
    "shared_channel": partial(models.shared_channel, battery_capacity=8, max_age=35),
    "queue": partial(models.queue, battery_capacity=200, queue_capacity=100),
    "age_of_information": partial(models.age_of_information, battery_capacity=200, max_age=200),
    "receiver": partial(models.receiver, battery_capacity=2000, wake_cost=1, ack_loss=0.1, arrival_rate=0.8),
}
CONSTRAINED: dict[str, tuple[Callable[[], mdp.Model], dict[str, float], dict[str, float]]] = {
    "dual_harvest": (
        partial(models.dual_harvest, battery_capacity=70),
        {},
        {"power": 0.9, "new_packet": 0.32},
    ),
    "shared_channel": (
        partial(models.shared_channel, battery_capacity=6, max_age=21),
        {},
        {"first_age": 2.6, "sent": 0.7},
    ),
}
MILLION: dict[str, Callable[[], mdp.Model]] = {
    "shared_channel": partial(models.shared_channel, battery_capacity=15, max_age=63, max_states=2_000_000),
    "dual_harvest": partial(models.dual_harvest, battery_capacity=499, max_states=2_000_000),
}


def alone(function: Callable[..., Any], *arguments: Any, patience: float | None = None) -> Any:
    """The seconds and the result of the work that `function` prepares, or None if it takes too long."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_send, args=(theirs, function, arguments))
    process.start()
    work = ours.recv() if ours.recv() and ours.poll(patience) else None
    process.kill()
    return work


def _send(pipe: Any, function: Callable[..., Any], arguments: Any) -> None:
    work = function(*arguments)
    pipe.send(True)
    start = time.perf_counter()
    result = work()
    pipe.send((time.perf_counter() - start, result))


def race(rivals: Sequence[Callable[..., Any]], *arguments: Any) -> list[Any]:
    """The best round of each rival. A slow one has one, the others five, and quick ones twenty.

    The shorter a round, the more one stall of the machine distorts it.
    """
    rounds = [[alone(each, *arguments, patience=PATIENCE) or (PATIENCE, None)] for each in rivals]
    counts = [20 if seconds < 1 else 5 if seconds < 15 else 1 for [(seconds, _)] in rounds]
    for _ in range(max(counts) - 1):
        for rival, own, count in zip(rivals, rounds, counts, strict=True):
            if len(own) < count:
                own.append(alone(rival, *arguments))
    return [min(own, key=lambda each: each[0]) for own in rounds]


class FirstOutcome:
    """A source of chance that costs next to nothing."""

    def bernoulli(self, p: float) -> bool:
        return True


def compiling(name: str) -> Callable[[], int]:
    return lambda: len(MODELS[name]().states)


def calling(name: str) -> Callable[[], None]:
    """The slot function alone, as often in each state and action as the compiler calls it."""
    with mock.patch.object(mdp, "Model", wraps=mdp.Model) as made:
        model = MODELS[name]()
    slot, draw = made.call_args.args[0], FirstOutcome()
    pairs = [(state, action) for state in model.states for action in model.actions]
    calls = [
        pair for pair, count in zip(pairs, np.diff(model._tables.ends), strict=True) for _ in range(count)
    ]

    def call() -> None:
        for state, action in calls:
            slot(state, action, draw)

    return call


def arrays(model: mdp.Model, metric: str | None = None) -> tuple[Any, Any]:
    """The transitions with a row for each state and action, and the reward or a metric as [state, action]."""
    tables = model._tables
    return tables.transitions, tables.expected(tables.weighted({metric: 1} if metric else model._reward))


def ours(model: mdp.Model, *limits: dict[str, float]) -> Callable[[], float]:
    importlib.import_module("ehrx_gym.optimal.constrained")

    def solve() -> float:
        at_least, at_most = limits or ({}, {})
        best = mdp.solve(model, at_least=at_least, at_most=at_most)
        if not best.certified:
            raise RuntimeError(f"not certified: {model}")
        return best.value

    return solve


def value_iteration(model: mdp.Model) -> Callable[[], float]:
    """Relative value iteration, until its bounds on the gain agree."""
    (transitions, reward), (size, count) = arrays(model), model.mask.shape
    transitions = transitions[np.arange(size * count).reshape(size, count).T.ravel()]
    reward = np.where(model.mask, reward, -np.inf).T.copy()

    def solve() -> float:
        values = np.zeros(size)
        while True:
            options = (transitions @ values).reshape(count, size)
            options += reward
            rises = options.max(axis=0) - values
            values += rises - rises[0]
            if np.ptp(rises) <= TOLERANCE * max(abs(rises[0]), 1):
                return float(rises[0])

    return solve


def policy_iteration(model: mdp.Model) -> Callable[[], float]:
    """With one sparse LU for each policy. A discount next to 1 admits several closed classes."""
    (transitions, reward), (size, count) = arrays(model), model.mask.shape
    reward, states, stop = np.where(model.mask, reward, -np.inf), np.arange(size), 1e-9

    def solve() -> float:
        actions, gain = (model.mask * np.arange(count)).argmax(axis=1), 0.0
        while True:
            system = sparse.eye_array(size) - (1 - stop) * transitions[count * states + actions]
            values = spsolve(system.tocsc(), reward[states, actions] - gain)
            gain += stop * values[0]
            options = reward + (transitions @ (values - values[0])).reshape(size, count)
            better = options.max(axis=1) > options[states, actions] + TOLERANCE * max(abs(gain), 1)
            if not better.any():
                return float(gain)
            actions = np.where(better, options.argmax(axis=1), actions)

    return solve


def by_mdpsolver(model: mdp.Model) -> Callable[[], None]:
    """Its default method. Each state is given only its feasible actions."""
    import mdpsolver

    (transitions, reward), peer = arrays(model), mdpsolver.model()
    rows, numbers = transitions.tolil(), np.arange(model.mask.size).reshape(model.mask.shape)
    pairs = [own[mask] for own, mask in zip(numbers, model.mask, strict=True)]
    peer.mdp(
        rewards=[reward.take(own).tolist() for own in pairs],
        tranMatProbs=[rows.data[own].tolist() for own in pairs],
        tranMatColumns=[rows.rows[own].tolist() for own in pairs],
    )
    return lambda: peer.solve(criterion="average", tolerance=TOLERANCE)


def highs(model: mdp.Model, at_least: dict[str, float], at_most: dict[str, float]) -> Callable[[], Any]:
    """One linear program over the occupation measure, with SciPy's default settings."""
    (transitions, reward), pairs = arrays(model), np.flatnonzero(model.mask)
    leaving = sparse.eye_array(len(reward), format="csr")[pairs // len(model.actions)]
    balance = sparse.vstack([(leaving - transitions[pairs]).T, np.ones((1, len(pairs)))])
    limits = [(sign, *item) for sign, each in ((-1, at_least), (1, at_most)) for item in each.items()]
    rows = [sign * arrays(model, name)[1].take(pairs) for sign, name, _ in limits]
    right = [sign * limit for sign, _, limit in limits], np.append(np.zeros(len(reward)), 1)

    def solve() -> Any:
        found = optimize.linprog(-reward.take(pairs), rows, right[0], balance, right[1])
        return -found.fun if found.success else found.message

    return solve


def million(name: str) -> Callable[[], str]:
    def work() -> str:
        start = time.perf_counter()
        model = MILLION[name]()
        middle = time.perf_counter()
        ours(model)()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
        return (
            f"{len(model.states):,} | {middle - start:.0f} | {time.perf_counter() - middle:.0f} | {peak:.1f}"
        )

    return work


def irregular(states: int = 20_000, outcomes: int = 5) -> mdp.Model:
    """A model in which every state and action has its own random reward, chances and next states."""
    draws, ends = np.random.default_rng(0), np.arange(states + 1) * outcomes
    matrices = [
        sparse.csr_array(
            (draws.dirichlet(np.ones(outcomes), states).ravel(), draws.integers(states, size=ends[-1]), ends),
            (states, states),
        )
        for _ in range(4)
    ]
    return mdp.Model.from_arrays(matrices, draws.random((states, 4)))


def stepping(model: mdp.Model | None, count: int | None) -> Callable[[], None]:
    """Random actions, of which some are masked."""
    name = "EHModel-v0" if model else "EHReceiverARQ-v0"
    keywords: dict[str, Any] = {"model": model} if model else {}
    env: Any = gym.make(name, **keywords) if count is None else gym.make_vec(name, count, **keywords)
    shape = (20_000,) if count is None else (2000 if count < 1000 else 300, count)
    actions = np.random.default_rng(0).integers(len(model.actions) if model else 4, size=shape)
    env.reset(seed=0)

    def work() -> None:
        for action in actions.tolist() if count is None else actions:
            if env.step(action)[3] is True:
                env.reset()

    return work


def pace(model: mdp.Model, count: int | None) -> float:
    """The steps of the model's environment in the time of one of the receiver's."""
    rivals = stepping(None, count), stepping(model, count)
    receiver, own = np.min([[timeit.timeit(each, number=1) for each in rivals] for _ in range(40)], axis=0)
    return float(receiver / own)


def row(*cells: Any) -> None:
    texts = (
        f"{each:.3g}" if isinstance(each, float) else f"{each:,}" if isinstance(each, int) else each
        for each in cells
    )
    print(f"| {' | '.join(map(str, texts))} |", flush=True)


def main(parts: list[str]) -> None:
    for name in MODELS if "compile" in parts else ():
        (seconds, size), (calls, _) = race([compiling, calling], name)
        row("compile", name, size, seconds, calls, seconds / calls)
    for name, make in MODELS.items() if "solve" in parts else ():
        model = make()
        times = race([ours, value_iteration, policy_iteration, by_mdpsolver], model)
        if any(value and abs(value / times[0][1] - 1) > 100 * TOLERANCE for _, value in times):
            sys.exit(f"the methods disagree: {times}")
        row("solve", name, len(model.states), *(seconds for seconds, _ in times))
    for name, (make, *limits) in CONSTRAINED.items() if "constraints" in parts else ():
        [(seconds, value)] = race([ours], model := make(), *limits)
        peer, found = alone(highs, model, *limits, patience=5 * PATIENCE) or (5 * PATIENCE, "stopped")
        row("constraints", name, len(model.states), seconds, peer, peer / seconds, str(value), str(found))
    for name in MILLION if "million" in parts else ():
        row("million", name, alone(million, name)[1])
    if "env" in parts:
        some = {"receiver()": models.receiver(), **{name: make() for name, make in MODELS.items()}}
        for name, model in (some | {"irregular": irregular()}).items():
            row("env", name, len(model.states), *(pace(model, count) for count in (None, 16, 4096)))


if __name__ == "__main__":
    main(sys.argv[1:] or ["compile", "solve", "constraints", "million", "env"])
