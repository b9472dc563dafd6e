"""A policy's metrics on a recorded harvest."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Ints
from ehrx_gym.chains.layout import layout_of
from ehrx_gym.policy import Policy, require_policy
from ehrx_gym.simulation import Simulation, generator, summarise
from ehrx_gym.stepping.arrivals import as_recording
from ehrx_gym.stepping.loop import not_compiled as not_compiled
from ehrx_gym.traces.fit import Fit, slots_of
from ehrx_gym.traces.laps import MOST_SLOTS, Counts, Laps, Radio, Supply

RUNS = 32
_LONG = 500_000  # slots, which take NumPy some seconds
_MUCH = 0.1  # of the decodes or the drops


def replay(
    policy: Policy,
    harvest_trace: ArrayLike,
    regime_trace: ArrayLike | None = None,
    seed: int | None = None,
    *,
    confidence: float = 0.95,
    warm_up: bool = False,
) -> Simulation:
    """Simulate a policy on a recorded harvest, in place of its link's harvest distribution.

    The whole trace is played 32 times. The harvest is the same each time, so the confidence intervals cover
    the channel and the policy's own random choices. They do not say how another stretch of weather would turn
    out. With the extra "fast", Numba compiles the loop, which gives the same results sooner.

    Args:
        policy: The policy to replay. Its link gives everything but the harvest.
        harvest_trace: The whole quanta that are harvested in each slot, as from `Fit.to_slots`.
        regime_trace: The regime of each slot, from 0. It can be None only if the link has a single regime.
        seed: The seed of the random draws. None gives different draws in each call.
        confidence: The confidence level of the intervals, at least 0.5 and below 1.
        warm_up: False starts each run with an empty battery. True takes the trace to repeat, and starts with
            the charge on which that settles, so it hardly matters where in a day the trace begins. A trace
            of under 10,000 slots is then played several times in a row.

    Returns:
        The simulated packet drop probability and throughput, each with its confidence interval.

    Raises:
        TypeError: When `policy` is not a `Policy`.
        ValueError: When a trace is empty or holds anything but whole numbers in range, the two traces differ
            in length, a `regime_trace` is needed, or `confidence` is out of range.

    Warns:
        RuntimeWarning: When the empty start changes the decodes or the drops by more than a tenth, or a trace
            of more than 500,000 slots is replayed without Numba, which is slow.

    Example:
        >>> from ehrx_gym import Link, myopic, traces
        >>> day_and_night = [6] * 60 + [0] * 40
        >>> result = traces.replay(myopic(Link()), day_and_night, seed=0)
        >>> print(f"{result.pdp.mean:.2f} {result.throughput.mean:.2f}")
        0.20 0.39
    """
    layout = layout_of(require_policy(policy).link)
    recording = as_recording(layout, [] if harvest_trace is None else harvest_trace, regime_trace, copy=False)
    assert recording is not None
    supply = Supply(len(recording.amounts), recording.at)
    return replay_supply(policy, supply, seed, confidence, warm_up, _warn_of_start)


def supply_of(fit: Fit, readings: ArrayLike) -> Supply:
    """`fit.to_slots(readings)`, without holding those slots."""
    supply = Supply(*slots_of(fit, readings))
    if supply.slots > MOST_SLOTS:
        raise ValueError(
            f"{supply.slots:,} slots pass the limit of {MOST_SLOTS:,} for a replay; "
            "use fewer readings or fewer slots per reading"
        )
    return supply


def replay_supply(
    policy: Policy,
    supply: Supply,
    seed: int | None,
    confidence: float = 0.95,
    warm_up: bool = False,
    complain: Callable[[str], None] | None = None,
) -> Simulation:
    """`replay`, in which an i.i.d. link sees no regime. `complain` is told if the empty start matters."""
    confidence = checks.number("confidence", confidence, 0.5, 1 - 1e-12)
    if supply.slots > _LONG and (fix := not_compiled()):
        warnings.warn(
            f"a replay of {supply.slots:,} slots is slow without Numba; {fix}", RuntimeWarning, stacklevel=3
        )

    def seen(places: Ints) -> tuple[Ints, Ints]:
        regimes, amounts = supply.at(places)
        return regimes * has_regimes, amounts

    def summary(counts: Counts) -> Simulation:
        return summarise(counts.decodes[0], counts.drops[0], played.slots, confidence)

    has_regimes, played = layout_of(policy.link).regimes > 1, Supply(supply.slots, seen)
    played = played.repeated() if warm_up else played
    laps = Laps(Radio.of(policy.link), played, policy, RUNS, generator(seed))
    result = summary(counts := (laps.settled() if warm_up else laps).counts)
    is_checked = not warm_up and not np.isnan(result.pdp.mean)
    if complain and is_checked and any(_differ(counts, laps.counts) for _ in laps.settling()):
        charged = summary(laps.counts)
        complain(
            f"the replay starts with an empty battery, which gives a PDP of {result.pdp.mean:.3g} and a "
            f"throughput of {result.throughput.mean:.3g}; with the charge that the trace leaves, they are "
            f"{charged.pdp.mean:.3g} and {charged.throughput.mean:.3g}"
        )
    return result


def _differ(first: Counts, second: Counts) -> bool:
    """Whether the decodes or the drops differ by much, and by more than chance."""
    pairs = np.array([first[:2], second[:2]])[:, :, 0]  # [lap, decodes or drops, run]
    changes = pairs[1] - pairs[0]
    least = np.maximum(_MUCH * pairs.mean(axis=-1).max(axis=0), 3 * changes.std(axis=-1) / RUNS**0.5)
    return bool((np.abs(changes.mean(axis=-1)) > least).any())


def _warn_of_start(finding: str) -> None:
    warnings.warn(
        f"{finding}; give warm_up=True to start with the settled charge", RuntimeWarning, stacklevel=4
    )
