"""Fading laws. The model needs one number from each: p = P(|h|² ≥ (2^R − 1) / p_tx)."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any, TypeAlias

from ehrx_gym import checks


@dataclass(frozen=True, kw_only=True)
class _Transmission:
    rate: float = 0.5
    tx_power: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", checks.number("the channel's rate", self.rate, 0, 1000))
        object.__setattr__(self, "tx_power", checks.positive("tx_power", self.tx_power))

    @property
    def _threshold(self) -> float:
        return min((math.pow(2.0, self.rate) - 1) / self.tx_power, 1e290)


@dataclass(frozen=True)
class Rayleigh(_Transmission):
    """Rayleigh fading of unit mean power, at `rate` bit/s/Hz and `tx_power` over unit noise."""

    @property
    def decode_probability(self) -> float:
        """The chance p of a good channel."""
        return math.exp(-self._threshold)


@dataclass(frozen=True)
class Rician(_Transmission):
    """Rician fading of unit mean power. `k_factor` is direct over scattered power, not in dB."""

    k_factor: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "k_factor", checks.number("k_factor", self.k_factor, 0, 1e9))

    @property
    def decode_probability(self) -> float:
        """The chance p of a good channel."""
        from scipy.stats import ncx2

        return float(ncx2.sf(2 * (self.k_factor + 1) * self._threshold, 2, 2 * self.k_factor))


@dataclass(frozen=True)
class Nakagami(_Transmission):
    """Nakagami-m fading of unit mean power; `m` = 1 is Rayleigh."""

    m: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "m", checks.number("Nakagami m", self.m, 0.5, 1e9))

    @property
    def decode_probability(self) -> float:
        """The chance p of a good channel."""
        from scipy.special import gammaincc

        return float(gammaincc(self.m, self.m * self._threshold))


@dataclass(frozen=True)
class Fading(_Transmission):
    """Any scipy.stats law `gain` of the power gain |h|². Files store only its p."""

    gain: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _is_law(self.gain):
            raise ValueError(f"gain must be a scipy.stats law such as gamma(2), got {self.gain!r}")

    @property
    def decode_probability(self) -> float:
        """The chance p of a good channel."""
        tail = self.gain.sf if hasattr(self.gain, "sf") else self.gain.ccdf
        try:
            # Just below the threshold, since a discrete gain that equals it decodes.
            return float(tail(math.nextafter(self._threshold, -math.inf)))
        except TypeError:
            raise ValueError("give the scipy.stats law one set of parameters, as in gamma(2)") from None


Channel: TypeAlias = Rayleigh | Rician | Nakagami | Fading | float
FADING_LAWS: dict[str, type[Rayleigh | Rician | Nakagami]] = {
    "rayleigh": Rayleigh,
    "rician": Rician,
    "nakagami": Nakagami,
}


def as_channel(value: Any) -> Channel:
    """A channel from a law, a scipy.stats law, a probability, or the plain form of `describe`."""
    if isinstance(value, Rayleigh | Rician | Nakagami | Fading):
        return value
    if isinstance(value, Real):
        return checks.probability("the decode probability (channel)", value)
    if _is_law(value):
        return Fading(value)
    if not isinstance(value, Mapping):
        raise ValueError(
            f"channel must be a fading law such as Rayleigh(), a scipy.stats law or a number, got {value!r}"
        )
    settings = dict(value)
    implied = "rician" if "k_factor" in settings else "nakagami" if "m" in settings else "rayleigh"
    name = checks.choice("fading", str(settings.pop("fading", implied)).strip().lower(), FADING_LAWS)
    law = FADING_LAWS[name]
    checks.known_names(f"{name} setting", settings, ["fading", *(field.name for field in fields(law))])
    return law(**settings)


def describe(channel: Channel) -> float | dict[str, Any]:
    """The channel as plain data for JSON or TOML."""
    if isinstance(channel, Rayleigh | Rician | Nakagami):
        return {"fading": type(channel).__name__.lower(), **asdict(channel)}
    return decode_probability(channel)


def decode_probability(channel: Channel) -> float:
    """The chance p of a good channel."""
    if isinstance(channel, int | float):
        return channel
    return checks.probability("the fading law's decode probability", channel.decode_probability)


def _is_law(value: Any) -> bool:
    return hasattr(value, "sf") or hasattr(value, "ccdf")
