"""A channel with memory: a finite chain of states, each with its own decode probability."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehrx_gym import power_gain
from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Floats

CSI = ("current", "sampled")
MOST_STATES = 64
_SLOWEST_DOPPLER = 1e-5


@dataclass(frozen=True)
class MarkovChannel:
    """A channel with memory, whose good and bad slots come in bursts.

    The channel's state is a Markov chain that starts from its stationary distribution and moves after every
    slot. A sample decodes with the probability of the current state, and reveals that state to the receiver.
    `on_off` and `rayleigh` build two common chains.

    Args:
        transition: A square matrix, in which `transition[c][d]` is the probability that channel state d
            follows state c. Each row sums to 1, and every state must be reachable from every other.
        decode_probabilities: The probability that a sample decodes, for each of 1 to 64 channel states.
        csi: The channel state information (CSI) that the receiver has. With "current" it knows the channel's
            state before it acts, as the state component `channel`. With "sampled" it knows only `seen`, the
            channel's state at its latest sample, and `skipped`, the slots since then without a sample. The
            first slot is then as if the one before it had been sampled.
        memory: The number of values of `skipped`, which stops counting at `memory - 1`. It is at least 1, and
            has no effect with `csi="current"`.

    Raises:
        ValueError: When a value breaks one of these rules.

    Example:
        >>> from ehrx_gym import Link, MarkovChannel
        >>> channel = MarkovChannel([[0.9, 0.1], [0.05, 0.95]], [0.1, 0.9], memory=8)
        >>> round(channel.decode_probability, 4)
        0.6333
        >>> Link(channel=channel).state_shape  # the last two components are seen and skipped
        (16, 4, 2, 2, 8)
    """

    transition: Sequence[Sequence[float]]
    decode_probabilities: Sequence[float]
    csi: str = "sampled"
    memory: int = 32

    def __post_init__(self) -> None:
        chances = checks.probabilities("decode_probabilities", self.decode_probabilities)
        if len(chances) > MOST_STATES:
            raise ValueError(
                f"a Markov channel can have at most {MOST_STATES} states, got {len(chances)}; merge some"
            )
        if np.iterable(self.transition) and len(self.transition) != len(chances):
            raise ValueError(
                f"transition has {len(self.transition)} rows but decode_probabilities has {len(chances)} "
                "entries; give one of each per channel state"
            )
        rows = checks.transition("channel state", self.transition, len(chances))
        object.__setattr__(self, "decode_probabilities", chances)
        object.__setattr__(self, "transition", rows)
        object.__setattr__(self, "memory", checks.whole("memory", self.memory, 1))
        object.__setattr__(self, "csi", checks.choice("csi", self.csi, CSI))

    @classmethod
    def on_off(
        cls, good_share: float = 0.5, bad_run: float = 10.0, *, csi: str = "sampled", memory: int = 32
    ) -> "MarkovChannel":
        """Build Gilbert's channel, with a bad state that never decodes and a good one that always does.

        Args:
            good_share: The long-run share of good slots, strictly between 0 and 1.
            bad_run: The mean number of bad slots in a row. It is at least 1, and at least
                `(1 - good_share) / good_share`. At `1 / good_share` the slots are independent.
            csi: The channel state information, "current" or "sampled", as for `MarkovChannel`.
            memory: The number of values of `skipped`, as for `MarkovChannel`.

        Returns:
            A channel whose state 0 is bad and whose state 1 is good.

        Raises:
            ValueError: When a value is outside its range.

        Example:
            >>> from ehrx_gym import MarkovChannel
            >>> MarkovChannel.on_off(good_share=0.5, bad_run=4).transition
            ((0.75, 0.25), (0.25, 0.75))
        """
        share = checks.probability("good_share", good_share)
        if share in (0, 1):
            raise ValueError(f"good_share must be between 0 and 1; for a fixed channel use channel={share:g}")
        recovers = 1 / checks.number("bad_run", bad_run, 1)
        fails = recovers * (1 - share) / share
        if fails > 1 + 1e-12:
            raise ValueError(
                f"with good_share {share:g}, bad_run must be at least {(1 - share) / share:.6g}, "
                f"since a good run lasts a slot or more; got {bad_run!r}"
            )
        fails = min(fails, 1.0)
        return cls([[1 - recovers, recovers], [fails, 1 - fails]], [0.0, 1.0], csi, memory)

    @classmethod
    def rayleigh(
        cls,
        doppler: float = 0.01,
        states: int = 2,
        rate: float = 0.5,
        tx_power: float = 1.0,
        *,
        csi: str = "sampled",
        memory: int = 32,
    ) -> "MarkovChannel":
        """Build a chain for Rayleigh fading that changes gradually, by cutting the gain into levels.

        Successive power gains have the correlation `J0(2 * pi * doppler)**2`, where J0 is the Bessel function
        of order 0. The decode threshold is one of the edges between levels, so a level decodes always or
        never. The levels are divided between the two sides of the threshold in proportion to the probability
        of each side, and are equally likely within a side.

        Args:
            doppler: The Doppler frequency times the length of a slot, at least 1e-5. A smaller value gives
                longer bursts.
            states: The number of levels, from 2 to 64.
            rate: The transmission rate in bit/s/Hz, from 0 to 1,000.
            tx_power: The mean signal-to-noise ratio (SNR) as a plain ratio, above 0.
            csi: The channel state information, "current" or "sampled", as for `MarkovChannel`.
            memory: The number of values of `skipped`, as for `MarkovChannel`.

        Returns:
            A channel whose states are the levels, from the lowest gain to the highest.

        Raises:
            ValueError: When a value is outside its range, or `rate` and `tx_power` make a sample decode
                practically always or never.

        Example:
            >>> from ehrx_gym import MarkovChannel
            >>> MarkovChannel.rayleigh(doppler=0.05, states=4).decode_probabilities
            (0.0, 1.0, 1.0, 1.0)
        """
        doppler = checks.number("doppler", doppler, _SLOWEST_DOPPLER)
        count = int(checks.number("states", checks.whole("states", states, 2), 2, MOST_STATES))
        edge = power_gain.threshold(
            checks.number("rate", rate, 0, 1000), checks.positive("tx_power", tx_power)
        )
        outage = -math.expm1(-edge)
        if not 1e-12 < edge < 27:
            raise ValueError(
                f"at rate {rate:g} and tx_power {tx_power:g} the channel is "
                f"{'never' if edge > 1 else 'always'} good, to 12 digits; "
                "change either, or use the plain Rayleigh()"
            )
        bad = min(max(round(count * outage), 1), count - 1)
        lower = -np.log1p(-outage * np.arange(bad) / bad)
        upper = edge - np.log1p(-np.arange(count - bad) / (count - bad))
        joint = _successive_levels(np.concatenate([lower, upper]), doppler)
        rows = joint / joint.sum(axis=1, keepdims=True)
        return cls(rows.tolist(), [0.0] * bad + [1.0] * (count - bad), csi, memory)

    @cached_property
    def decode_probability(self) -> float:
        """The long-run share of slots in which a sample would decode."""
        from ehrx_gym.chains.markov import state_reduction  # SciPy stays unloaded on the paper's link

        return min(float(state_reduction(np.array(self.transition)) @ self.decode_probabilities), 1.0)


def _successive_levels(edges: Floats, doppler: float) -> Floats:
    """The joint distribution of the levels, which begin at `edges`, of two successive gains.

    With ρ the correlation of the gains, draw n with probability (1 − ρ)ρⁿ. Given n, the two are
    independent, and each is 1 − ρ times a Gamma(n + 1) variable (Kibble's series). Every term is
    positive, and only an n near some edge needs a term of its own.
    """
    from scipy.special import gammainc, j0

    rho = float(j0(2 * np.pi * doppler)) ** 2
    scaled = edges / (1 - rho)
    reaches = 9 * np.sqrt(scaled) + 40
    counts = np.unique(
        np.concatenate(
            [np.arange(max(int(at - by), 0), at + by) for at, by in zip(scaled, reaches, strict=True)]
        )
    )
    weights = -np.diff(rho**counts, append=0.0)
    joint = np.zeros((len(edges), len(edges)))
    for part in np.array_split(np.arange(len(counts)), 1 + len(counts) // 50_000):
        levels = np.maximum(np.diff(gammainc(counts[part, None] + 1, scaled), append=1.0), 0.0)
        joint += (levels.T * weights[part]) @ levels
    return np.where(joint > 1e-15 * joint.sum(axis=1, keepdims=True), joint, 0.0)
