"""A channel with memory: a finite chain of states, each with its own decode probability."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehrx_gym import checks, gains
from ehrx_gym.arrays import Floats

CSI = ("current", "sampled")
MOST_STATES = 64
_SLOWEST_DOPPLER = 1e-5


@dataclass(frozen=True)
class MarkovChannel:
    """A channel whose state c moves by `transition` after every slot, from its stationary distribution.

    A sample decodes with probability `decode_probabilities[c]`, and shows c to the receiver. Every
    state must be reachable from every other.

    Attributes:
        csi: with "current" the receiver knows c before it acts. With "sampled" it knows only `seen`, the
            state at its latest sample, and `skipped`, the slots since then without a sample.
        memory: `skipped` stops at `memory` − 1. It has no effect under "current".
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
        """Gilbert's channel. Its states are (bad, good), which never and always decode.

        Args:
            good_share: the long-run share of good slots.
            bad_run: the mean number of bad slots in a row. At 1 / good_share, slots are independent.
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
        """Rayleigh fading, cut into `states` rising levels of the gain.

        Successive gains are those of complex Gaussians with correlation J0(2π · doppler), where `doppler`
        is the Doppler frequency times the slot. The decode threshold is one of the edges. The levels are
        shared out between its two sides by their probabilities, and are equally likely on each side.
        """
        doppler = checks.number("doppler", doppler, _SLOWEST_DOPPLER)
        count = int(checks.number("states", checks.whole("states", states, 2), 2, MOST_STATES))
        edge = gains.threshold(checks.number("rate", rate, 0, 1000), checks.positive("tx_power", tx_power))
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
