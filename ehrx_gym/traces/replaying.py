"""A policy's metrics on a recorded harvest."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ehrx_gym.base import checks, progress
from ehrx_gym.base.arrays import Ints
from ehrx_gym.chains.stack import stack_of
from ehrx_gym.chains.tables import compile_link
from ehrx_gym.policy import Policy, require_policy
from ehrx_gym.simulation import Simulation, generator, run_chains, summarise
from ehrx_gym.stepping.arrivals import as_recording
from ehrx_gym.stepping.batch import Batch
from ehrx_gym.stepping.walk import cumulative
from ehrx_gym.traces.fit import Fit, slots_of

_RUNS = 32
_BLOCK = 2048  # slots at a time, whose draws stay in the cache
_LONG = 500_000  # slots, which take NumPy some seconds
MOST_SLOTS = 10_000_000_000


def replay(
    policy: Policy,
    harvest_trace: ArrayLike,
    regime_trace: ArrayLike | None = None,
    seed: int | None = None,
    *,
    confidence: float = 0.95,
) -> Simulation:
    """Simulate a policy on a recorded harvest, in place of its link's harvest distribution.

    The whole trace is played 32 times, each from an empty battery. The harvest is the same each time, so the
    confidence intervals cover the channel and the policy's own random choices. They do not say how another
    stretch of weather would turn out. With the extra "fast", Numba compiles the loop, which gives the same
    results sooner.

    Args:
        policy: The policy to replay. Its link gives everything but the harvest.
        harvest_trace: The whole quanta that are harvested in each slot, as from `Fit.to_slots`.
        regime_trace: The regime of each slot, from 0. It can be None only if the link has a single regime.
        seed: The seed of the random draws. None gives different draws in each call.
        confidence: The confidence level of the intervals, at least 0.5 and below 1.

    Returns:
        The simulated packet drop probability and throughput, each with its confidence interval.

    Raises:
        TypeError: When `policy` is not a `Policy`.
        ValueError: When a trace is empty or holds anything but whole numbers in range, the two traces differ
            in length, a `regime_trace` is needed, or `confidence` is out of range.

    Warns:
        RuntimeWarning: When a trace of more than 500,000 slots is replayed without Numba, which is slow.

    Example:
        >>> from ehrx_gym import Link, myopic, traces
        >>> day_and_night = [6] * 60 + [0] * 40
        >>> result = traces.replay(myopic(Link()), day_and_night, seed=0)
        >>> print(f"{result.pdp.mean:.2f} {result.throughput.mean:.2f}")
        0.20 0.39
    """
    tables = compile_link(require_policy(policy).link)
    recording = as_recording(
        tables.layout, [] if harvest_trace is None else harvest_trace, regime_trace, copy=False
    )
    assert recording is not None
    return _replay(policy, recording.at, len(recording.amounts), seed, confidence)


def replay_readings(policy: Policy, fit: Fit, readings: ArrayLike, seed: int | None = None) -> Simulation:
    """`replay` of `fit.to_slots(readings)` that never holds those slots. An i.i.d. link sees no regime."""
    regimes = compile_link(require_policy(policy).link).layout.regimes
    if regimes not in (1, len(fit.thresholds) + 1):
        raise ValueError(f"the policy knows {regimes} regimes and the fit has {len(fit.thresholds) + 1}")
    count, at = slots_of(fit, readings)
    if count > MOST_SLOTS:
        raise ValueError(
            f"{count:,} slots pass the limit of {MOST_SLOTS:,} for a replay; "
            "use fewer readings or fewer slots per reading"
        )

    def seen(positions: Ints) -> tuple[Ints, Ints]:
        labels, amounts = at(positions % count)
        return labels * (regimes > 1), amounts

    return _replay(policy, seen, count, seed, 0.95)


def _replay(
    policy: Policy, at: Callable[[Ints], tuple[Ints, Ints]], count: int, seed: int | None, confidence: float
) -> Simulation:
    """`at` gives the regime and the amount at each position, and starts over after `count`."""
    confidence = checks.number("confidence", confidence, 0.5, 1 - 1e-12)
    tables, rng = compile_link(policy.link), generator(seed)
    batch = Batch(stack_of(policy.link), _RUNS)
    draws = np.empty((_BLOCK, batch.conditions.width, _RUNS))
    batch.start(True, rng.spawn(1)[0].random(draws.shape[1:]), *at(np.zeros(_RUNS, dtype=int)))
    blocks = (at(np.arange(done, min(done + _BLOCK, count)) + 1) for done in range(0, count, _BLOCK))
    if fix := _not_compiled():
        if count > _LONG:
            warnings.warn(
                f"a replay of {count:,} slots is slow without Numba; {fix}", RuntimeWarning, stacklevel=3
            )
        arrivals = (arrival for block in blocks for arrival in zip(*block, strict=True))
        counts = run_chains(policy, batch, arrivals, count, rng, "replaying")
    else:
        from ehrx_gym.stepping import compiled

        sums, counts = cumulative(policy.probabilities.reshape(-1, 4)), np.zeros((2, _RUNS), dtype=np.int64)
        for number, (regimes, amounts) in enumerate(blocks):
            progress.report("replaying", number * _BLOCK, count)
            counts += compiled.play(
                tables, sums, batch, rng.random(out=draws[: len(amounts)]), regimes, amounts
            )
    return summarise(counts[0], counts[1], count, confidence)


def _not_compiled() -> str | None:
    """How to get the compiled loop, if it cannot run. Uncompiled, it would add NumPy's booleans as "or"."""
    try:
        import numba
    except (ImportError, OSError):  # also for a NumPy that is too new for it, or a library that does not load
        return 'install the extra "fast", as with pip install ".[fast]" in a clone'
    disabled = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
    return 'unset NUMBA_DISABLE_JIT, so that the extra "fast" can compile it' if disabled else None
