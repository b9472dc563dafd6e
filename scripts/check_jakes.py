"""How far `MarkovChannel.rayleigh` departs from Jakes' model, for the table in docs/channels.md.

python scripts/check_jakes.py
"""

from dataclasses import replace

import numpy as np
from scipy.special import j0

from ehrx_gym import Link, MarkovChannel, Policy, evaluate, export, myopic, optimal
from ehrx_gym.base.arrays import Floats, Ints

DOPPLER, RUNS, SLOTS, SETTLING = 0.05, 2000, 2500, 500


def jakes(rng: np.random.Generator) -> Floats:
    """Power gains as [slot, run], of a complex Gaussian process whose covariance is exactly that of Jakes."""
    lags = np.abs(np.subtract.outer(np.arange(SLOTS), np.arange(SLOTS)))
    variances, directions = np.linalg.eigh(j0(2 * np.pi * DOPPLER * lags))
    parts = directions * np.sqrt(variances.clip(0)) @ rng.standard_normal((2, SLOTS, RUNS))
    return np.asarray((parts**2).mean(axis=0))


def levels_of(gains: Floats, channel: MarkovChannel) -> Ints:
    """The channel's state for each gain. Its edges follow from its stationary distribution."""
    shares = np.linalg.matrix_power(np.array(channel.transition), 2**14)[0]
    return np.searchsorted(-np.log1p(-shares.cumsum()[:-1]), gains)


def played(policy: Policy, channel: MarkovChannel, levels: Ints, rng: np.random.Generator) -> str:
    """The policy's packet drop probability on these levels, with a 95% interval."""
    outcomes = [export.arrays(replace(policy.link, channel=good)) for good in (0.0, 1.0)]
    following = np.array([each.transitions.swapaxes(0, 1) for each in outcomes]).cumsum(axis=-1)
    events = np.array([[each.decodes, each.drops] for each in outcomes]).swapaxes(0, 1)
    actions = policy.probabilities.argmax(axis=-1).reshape(following.shape[1], -1)
    states, sums = np.zeros(RUNS, dtype=int), np.zeros((2, RUNS))
    for slot, level in enumerate(levels):
        case = np.array(channel.decode_probabilities, dtype=int)[level], states, actions[states, level]
        sums += events[:, *case] * (slot >= SETTLING)
        states = (following[case] > rng.random((RUNS, 1))).argmax(axis=1)
    pdp = sums[1].sum() / sums.sum()
    error = (sums[1] - pdp * sums.sum(axis=0)).std() / sums.sum(axis=0).mean() / np.sqrt(RUNS)
    return f"{pdp:.4f} ± {1.96 * error:.4f}"


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    gains = jakes(rng)
    for count in (2, 4, 16):
        channel = MarkovChannel.rayleigh(DOPPLER, count, csi="current")
        link, levels = Link(channel=channel), levels_of(gains, channel)
        for name, policy in (("myopic", myopic(link)), ("optimal", optimal.best_reward(link).policy)):
            predicted = evaluate(policy).pdp
            print(f"{count} states, {name}: {predicted:.4f}, on Jakes {played(policy, channel, levels, rng)}")
