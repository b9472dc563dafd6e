"""Monte Carlo estimates of a policy's long-run metrics, with confidence intervals.

Many independent chains run side by side. Each starts from the policy's long-run distribution of states, so
no start-up bias can push the truth out of a narrow interval, however slowly the battery settles.
The spread between chains gives the variance. PDP and throughput get Clopper-Pearson intervals at the
effective sample size (Korn and Graubard), which stay valid when few or no drops were seen.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ehrx_gym.base import checks, progress
from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.chains.stack import stack_of
from ehrx_gym.chains.tables import true_tables
from ehrx_gym.evaluation import long_run
from ehrx_gym.policy import Policy, require_policy
from ehrx_gym.stepping.batch import TALLY, Batch, split_tally
from ehrx_gym.stepping.walk import cumulative, pick

_FEWEST_CHAINS, _MOST_CHAINS = 64, 4096
_REPORT_EVERY = 4096  # slots


@dataclass(frozen=True)
class Estimate:
    """A simulated metric with its confidence interval.

    `value in estimate` tests whether the interval holds a value.

    Attributes:
        mean: The estimate. A packet drop probability is NaN if no packet was decoded or dropped.
        low: The lower end of the interval.
        high: The upper end of the interval.

    Example:
        >>> from ehrx_gym import Link, evaluate, myopic, simulate
        >>> policy = myopic(Link())
        >>> estimate = simulate(policy, slots=20_000, seed=0).pdp
        >>> evaluate(policy).pdp in estimate
        True
    """

    mean: float
    low: float
    high: float

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high


@dataclass(frozen=True)
class Simulation:
    """The simulated metrics of a policy, as `simulate` returns them.

    Attributes:
        pdp: The `Estimate` of the packet drop probability (PDP).
        throughput: The `Estimate` of the packets decoded per slot.
        slots: The slots that were played in all.
        confidence: The probability with which each interval holds the true value.

    Example:
        >>> from ehrx_gym import Link, myopic, simulate
        >>> result = simulate(myopic(Link()), slots=20_000, seed=0)
        >>> result.slots, result.confidence
        (20032, 0.95)
    """

    pdp: Estimate
    throughput: Estimate
    slots: int
    confidence: float


def simulate(
    policy: Policy, slots: int = 1_000_000, seed: int | None = None, *, confidence: float = 0.95
) -> Simulation:
    """Estimate the long-run metrics of a policy by Monte Carlo simulation, with confidence intervals.

    Between 64 and 4,096 independent receivers run side by side on the policy's link. Each starts from the
    policy's exact long-run distribution of states, so a slowly filling battery cannot bias the result. The
    intervals are Clopper-Pearson intervals at the effective sample size, and stay valid when few or no drops
    are seen.

    Args:
        policy: The `Policy` to run.
        slots: The slots to play in all, at least 1. They are rounded up to a multiple of the number of
            receivers.
        seed: A whole number of at least 0, or None for a different result on every call.
        confidence: The confidence level of the intervals, from 0.5 to just under 1.

    Returns:
        A `Simulation`.

    Raises:
        TypeError: When `policy` is not a `Policy`.
        ValueError: When a value is outside its range, or the link is too large for exact evaluation.

    Example:
        >>> from ehrx_gym import Link, myopic, simulate
        >>> throughput = simulate(myopic(Link()), slots=20_000, seed=0).throughput
        >>> print(f"{throughput.low:.2f} to {throughput.high:.2f}")
        0.41 to 0.42
    """
    slots = checks.whole("slots", slots, 1)
    confidence = checks.number("confidence", confidence, 0.5, 1 - 1e-12)
    rng = generator(seed)
    chains = min(max(slots // 1000, _FEWEST_CHAINS), _MOST_CHAINS)
    length = -(-slots // chains)
    batch = _settled(require_policy(policy), chains, rng)
    arrivals = (batch.arrivals(batch.regime, rng.random(chains)) for _ in range(length))
    decodes, drops = run_chains(policy, batch, arrivals, length, rng)
    return summarise(decodes, drops, length, confidence)


def _settled(policy: Policy, count: int, rng: np.random.Generator) -> Batch:
    """Receivers drawn from the policy's long-run distribution."""
    stack, truth = stack_of(policy.link), true_tables(policy.link)
    states = rng.choice(truth.layout.size, count, p=long_run(policy)[1])
    batch = Batch(stack, count)
    batch.receiver, batch.regime, batch.aux = stack.layout.split(truth.seen(states, stack.layout))
    latest = truth.aux.latest[truth.layout.split(states)[2]]
    batch.hidden = pick(cumulative(latest), rng.spawn(1)[0].random(count))
    return batch


def generator(seed: int | None) -> np.random.Generator:
    """The generator of a simulation with this seed."""
    return np.random.default_rng(None if seed is None else checks.whole("seed", seed))


def run_chains(
    policy: Policy,
    batch: Batch,
    arrivals: Iterable[tuple[Ints, Ints]],
    length: int,
    rng: np.random.Generator,
) -> Ints:
    """The decodes and the drops of each chain; a slot is played for each (regime, amount) to arrive."""
    sums = cumulative(policy.probabilities.reshape(-1, 4))
    counts = np.zeros(len(batch.receiver), dtype=np.int64)
    for done, (regimes, amounts) in enumerate(arrivals):
        if not done % _REPORT_EVERY:
            progress.report("simulating", done, length)
        draws = rng.random((batch.conditions.width, len(counts)))
        actions = pick(sums.take(batch.states(), axis=0), draws[0])
        draws[0] = draws[1]  # the harvest is given, so its draw serves for decoding
        counts += TALLY.take(batch.play(actions, draws, regimes, amounts))
    return split_tally(counts)


def summarise(decodes: Ints, drops: Ints, length: int, confidence: float) -> Simulation:
    """Estimates from the counts of independent chains of `length` slots each."""
    return Simulation(
        pdp=_proportion(drops.astype(float), (drops + decodes).astype(float), confidence),
        throughput=_proportion(decodes.astype(float), np.full(len(decodes), float(length)), confidence),
        slots=length * len(decodes),
        confidence=confidence,
    )


def _proportion(hits: Floats, trials: Floats, confidence: float) -> Estimate:
    from scipy.special import betaincinv, ndtri, stdtrit

    chains, total, tail = len(hits), trials.sum(), (1 - confidence) / 2
    if total == 0:
        return Estimate(float("nan"), 0.0, 1.0)
    share = hits.sum() / total
    variance = chains * np.var(hits - share * trials, ddof=1) / total**2
    size = share * (1 - share) / variance if variance > 1e-30 else total
    size *= (ndtri(tail) / stdtrit(chains - 1, tail)) ** 2  # the variance is itself an estimate
    low = betaincinv(size * share, size * (1 - share) + 1, tail) if share > 0 else 0.0
    high = betaincinv(size * share + 1, size * (1 - share), 1 - tail) if share < 1 else 1.0
    return Estimate(float(share), float(low), float(high))
