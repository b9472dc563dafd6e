"""Fading models. A sample decodes with probability p = P(|h|² ≥ (2^R − 1) / p_tx)."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ehrx_gym import power_gain
from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Floats
from ehrx_gym.markov_channel import MarkovChannel


@dataclass(frozen=True, kw_only=True)
class _Transmission:
    rate: float = 0.5
    tx_power: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", checks.number("the channel's rate", self.rate, 0, 1000))
        object.__setattr__(self, "tx_power", checks.positive("tx_power", self.tx_power))

    @property
    def _threshold(self) -> float:
        return power_gain.threshold(self.rate, self.tx_power)


@dataclass(frozen=True)
class Rayleigh(_Transmission):
    """Rayleigh fading, the usual channel model where there is no line of sight.

    The power gain is exponential with mean 1, and is drawn anew in each slot. A sample decodes when the gain
    is at least `(2**rate - 1) / tx_power`.

    Args:
        rate: The transmission rate in bit/s/Hz, from 0 to 1,000. A higher rate is harder to decode.
        tx_power: The transmit power over the noise power, above 0. It is the mean signal-to-noise ratio (SNR)
            as a plain ratio, not in decibels.

    Raises:
        ValueError: When a value is outside its range.

    Example:
        >>> from ehrx_gym import Rayleigh
        >>> round(Rayleigh(rate=1.0, tx_power=10.0).decode_probability, 4)
        0.9048
    """

    @property
    def decode_probability(self) -> float:
        """The probability that a sample decodes."""
        return math.exp(-self._threshold)


@dataclass(frozen=True)
class Rician(_Transmission):
    """Rician fading, the channel model for a line of sight together with scattered paths.

    The power gain has mean 1, and is drawn anew in each slot. A sample decodes when the gain is at least
    `(2**rate - 1) / tx_power`.

    Args:
        k_factor: The power of the direct path over that of the scattered paths, from 0 to 1e9. It is a plain
            ratio, not in decibels, and 0 gives `Rayleigh`.
        rate: The transmission rate in bit/s/Hz, from 0 to 1,000.
        tx_power: The mean signal-to-noise ratio (SNR) as a plain ratio, above 0.

    Raises:
        ValueError: When a value is outside its range.

    Example:
        >>> from ehrx_gym import Rician
        >>> round(Rician(k_factor=3).decode_probability, 4)
        0.8094
    """

    k_factor: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "k_factor", checks.number("k_factor", self.k_factor, 0, 1e9))

    @property
    def decode_probability(self) -> float:
        """The probability that a sample decodes."""
        return float(tails(self, self._threshold)[1])


@dataclass(frozen=True)
class Nakagami(_Transmission):
    """Nakagami-m fading, a channel model whose severity is set by one number.

    The power gain has a gamma distribution with mean 1, and is drawn anew in each slot. A sample decodes when
    the gain is at least `(2**rate - 1) / tx_power`.

    Args:
        m: The shape, from 0.5 to 1e9. A value of 1 gives `Rayleigh`, and a higher one a steadier gain.
        rate: The transmission rate in bit/s/Hz, from 0 to 1,000.
        tx_power: The mean signal-to-noise ratio (SNR) as a plain ratio, above 0.

    Raises:
        ValueError: When a value is outside its range.

    Example:
        >>> from ehrx_gym import Nakagami
        >>> round(Nakagami(m=2).decode_probability, 4)
        0.7985
    """

    m: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "m", checks.number("Nakagami m", self.m, 0.5, 1e9))

    @property
    def decode_probability(self) -> float:
        """The probability that a sample decodes."""
        return float(tails(self, self._threshold)[1])


@dataclass(frozen=True)
class Fading(_Transmission):
    """A channel whose power gain has any `scipy.stats` distribution.

    The gain is drawn anew in each slot, and a sample decodes when it is at least `(2**rate - 1) / tx_power`.
    Link and policy files store only the resulting decode probability.

    Args:
        gain: The distribution of the power gain with its parameters set, as in `scipy.stats.gamma(2)`. It may
            be continuous or discrete, and is not rescaled to mean 1.
        rate: The transmission rate in bit/s/Hz, from 0 to 1,000.
        tx_power: The signal-to-noise ratio (SNR) at a gain of 1, as a plain ratio above 0.

    Raises:
        ValueError: When `gain` is not a distribution, or a value is outside its range.

    Example:
        >>> from scipy import stats
        >>> from ehrx_gym import Fading
        >>> round(Fading(stats.lognorm(0.8), rate=1.0).decode_probability, 4)
        0.5
    """

    gain: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not power_gain.is_distribution(self.gain):
            raise ValueError(f"gain must be a scipy.stats distribution such as gamma(2), got {self.gain!r}")

    @property
    def decode_probability(self) -> float:
        """The probability that a sample decodes."""
        try:
            return float(tails(self, self._threshold)[1])
        except TypeError:
            raise ValueError(
                "give the scipy.stats distribution one set of parameters, as in gamma(2)"
            ) from None


FadingModel: TypeAlias = Rayleigh | Rician | Nakagami | Fading
Channel: TypeAlias = FadingModel | MarkovChannel | float
FADING_MODELS: dict[str, type[Rayleigh | Rician | Nakagami]] = {
    "rayleigh": Rayleigh,
    "rician": Rician,
    "nakagami": Nakagami,
}


def tails(model: FadingModel, levels: Any, copies: int = 1) -> tuple[Floats, Floats]:
    """The chances that the sum of `copies` gains is under each level, and that it is not.

    `Fading` has no closed form for a sum, and takes only one copy.
    """
    if isinstance(model, Fading):
        return power_gain.tails(model.gain, levels)
    if isinstance(model, Rician):
        from scipy.special import chndtr
        from scipy.stats import ncx2

        scaled = 2 * (model.k_factor + 1) * np.asarray(levels)
        shape = 2 * copies, 2 * copies * model.k_factor
        below = np.asarray(chndtr(scaled, *shape))
        above = np.array(1 - below)
        above[below > 1e-6] = ncx2.sf(scaled[below > 1e-6], *shape)  # it overflows in the far lower tail
        return below, above
    from scipy.special import gammainc, gammaincc

    m = model.m if isinstance(model, Nakagami) else 1.0
    return gammainc(copies * m, m * levels), gammaincc(copies * m, m * levels)


def as_channel(value: Any) -> Channel:
    """A channel from a model, a scipy.stats distribution, a probability, or what `describe` gives."""
    if isinstance(value, FadingModel | MarkovChannel):
        return value
    if isinstance(value, Real):
        return checks.probability("the decode probability (channel)", value)
    if power_gain.is_distribution(value):
        return Fading(value)
    if not isinstance(value, Mapping):
        raise ValueError(
            "channel must be a fading model such as Rayleigh(), a MarkovChannel, a scipy.stats distribution "
            f"or a decode probability, got {value!r}"
        )
    settings = dict(value)
    if {"transition", "decode_probabilities"} & set(settings):
        checks.known_names(
            "Markov channel setting", settings, [field.name for field in fields(MarkovChannel)]
        )
        return MarkovChannel(
            settings.pop("transition", ()), settings.pop("decode_probabilities", ()), **settings
        )
    implied = "rician" if "k_factor" in settings else "nakagami" if "m" in settings else "rayleigh"
    name = checks.choice("fading", settings.pop("fading", implied), FADING_MODELS)
    model = FADING_MODELS[name]
    checks.known_names(f"{name} setting", settings, ["fading", *(field.name for field in fields(model))])
    return model(**settings)


def describe(channel: Channel) -> float | dict[str, Any]:
    """The channel as plain data for JSON or TOML."""
    if isinstance(channel, Rayleigh | Rician | Nakagami):
        return {"fading": type(channel).__name__.lower(), **asdict(channel)}
    if isinstance(channel, MarkovChannel):
        rows, chances = [list(row) for row in channel.transition], list(channel.decode_probabilities)
        return asdict(channel) | {"transition": rows, "decode_probabilities": chances}
    return decode_probability(channel)


def decode_probability(channel: Channel) -> float:
    """The chance p of a good channel."""
    if isinstance(channel, int | float):
        return channel
    return checks.probability("the fading model's decode probability", channel.decode_probability)
