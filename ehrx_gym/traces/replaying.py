"""A policy's figures on a recorded harvest."""

import numpy as np
from numpy.typing import ArrayLike

from ehrx_gym import checks
from ehrx_gym.chains.tables import compile_link
from ehrx_gym.policy import Policy, require_policy
from ehrx_gym.simulation import Simulation, generator, run_chains, summarise
from ehrx_gym.stepping.arrivals import Conditions, as_recording
from ehrx_gym.stepping.batch import Batch

_RUNS = 32


def replay(
    policy: Policy,
    harvest_trace: ArrayLike,
    regime_trace: ArrayLike | None = None,
    seed: int | None = None,
    *,
    confidence: float = 0.95,
) -> Simulation:
    """Simulate `policy` on the whole trace 32 times, each from an empty battery.

    The harvest is the same each time, so the intervals cover the channel and the policy's own draws.
    They do not say how another stretch of weather would turn out.
    """
    confidence = checks.number("confidence", confidence, 0.5, 1 - 1e-12)
    tables = compile_link(require_policy(policy).link)
    recording = as_recording(tables, [] if harvest_trace is None else harvest_trace, regime_trace)
    assert recording is not None
    rng, batch = generator(seed), Batch(tables, _RUNS)
    first = rng.spawn(1)[0].random((Conditions(tables).width, _RUNS))
    batch.start(True, first, *recording.at(np.zeros(_RUNS, dtype=int)))
    arrivals = zip(np.roll(recording.regimes, -1), np.roll(recording.amounts, -1), strict=True)
    counts = run_chains(policy, batch, arrivals, len(recording.amounts), rng)
    return summarise(*counts, len(recording.amounts), confidence)
