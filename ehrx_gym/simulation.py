"""Monte Carlo estimates of a policy's long-run metrics, with confidence intervals.

Many independent chains run side by side. Each starts from the policy's long-run distribution of states, so
no start-up bias can push the truth out of a narrow interval, however slowly the battery settles.
The spread between chains gives the variance. PDP and throughput get Clopper-Pearson intervals at the
effective sample size (Korn and Graubard), which stay valid when few or no drops were seen.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ehrx_gym import checks, progress
from ehrx_gym.arrays import Floats, Ints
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
    """A simulated metric and its confidence interval; `x in estimate` tests the interval."""

    mean: float
    low: float
    high: float

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high


@dataclass(frozen=True)
class Simulation:
    """Simulated metrics. Each interval holds the true value with probability `confidence`."""

    pdp: Estimate
    throughput: Estimate
    slots: int
    confidence: float


def simulate(
    policy: Policy, slots: int = 1_000_000, seed: int | None = None, *, confidence: float = 0.95
) -> Simulation:
    """Run `policy` for `slots` slots in all, rounded up to fill the batch of chains."""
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
    doing: str = "simulating",
) -> Ints:
    """The decodes and the drops of each chain; a slot is played for each (regime, amount) to arrive."""
    sums = cumulative(policy.probabilities.reshape(-1, 4))
    counts = np.zeros(len(batch.receiver), dtype=np.int64)
    for done, (regimes, amounts) in enumerate(arrivals):
        if not done % _REPORT_EVERY:
            progress.report(doing, done, length)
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
