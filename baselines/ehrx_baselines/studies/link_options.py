"""The link of an experiment: the options that were given, over a link file, over the default link."""

import functools
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

from ehrx_baselines.studies import device_files
from ehrx_baselines.studies.device import Device
from ehrx_baselines.studies.options import Options, described, without_none
from ehrx_baselines.wording import flag
from ehrx_gym import Bernoulli, Link, MarkovChannel, Rayleigh
from ehrx_gym.base import checks
from ehrx_gym.channel import FADING_MODELS, FadingModel, as_channel
from ehrx_gym.harvest import Harvest, as_harvest
from ehrx_gym.link import LINK_FIELDS, amending

_link = functools.partial(described, "Link")
_beyond = functools.partial(described, "Link: memory, HARQ and leak")
_PLAIN_FIELDS = set(LINK_FIELDS) - {"harvest", "channel", "harq"}  # those that one option sets as it is


@dataclass(frozen=True)
class LinkOptions(Options):
    """A link file, and the flags that override it or the default link."""

    link: Path | None = _link(
        "A TOML link file. Its values replace the defaults below, and the other flags override it."
    )
    protocol: str | None = _link(
        "When the receiver sends an acknowledgement (ACK): adaptive (when it chooses), non_adaptive "
        "(at once after every decode) or no_feedback (never). Default: adaptive."
    )
    max_attempts: int | None = _link(
        "The most slots in which one packet is sent (K). It is dropped unless decoded by then. Default: 4."
    )
    battery_capacity: int | None = _link("The battery's size (B), in energy quanta. Default: 15.")
    sample_cost: int | None = _link("The energy of one sample, in quanta. Default: 3.")
    decode_cost: int | None = _link("The energy to decode a packet, in quanta. Default: 3.")
    feedback_cost: int | None = _link("The energy to send an acknowledgement, in quanta. Default: 1.")
    harvest_rate: float | None = _link(
        "The probability that a harvest of energy arrives in a slot. Default: 0.6."
    )
    harvest_amount: int | None = _link("The energy of one harvest, in quanta. Default: 6.")
    harvest: str | None = _link(
        "Any distribution of a slot's harvest, as quanta:probability pairs such as 0:0.3,2:0.5,9:0.2. "
        "It replaces --harvest-rate and --harvest-amount."
    )
    channel: str | None = _link(
        "The fading model (rayleigh, rician or nakagami), or the probability that a sample decodes, "
        "as in 0.7. Default: rayleigh."
    )
    channel_rate: float | None = _link(
        "The transmission rate (R), in bit/s/Hz. A higher rate decodes less often. Default: 0.5."
    )
    tx_power: float | None = _link(
        "The transmit power over the noise power, which is the mean signal-to-noise ratio (SNR) as a "
        "plain ratio. Default: 1."
    )
    snr_db: float | None = _link(
        "The mean signal-to-noise ratio in decibels. X stands for --tx-power 10^(X/10). Default: 0."
    )
    k_factor: float | None = _link(
        "For Rician fading, which it selects: the direct path's power over the scattered power, as a "
        "plain ratio. Default: 1."
    )
    nakagami_m: float | None = _link(
        "For Nakagami fading, which it selects: the shape m. A larger one fades less. Default: 1."
    )
    good_share: float | None = _beyond(
        "For an on-off channel, which it selects: the share of good slots, in which a sample decodes. "
        "Default: 0.5."
    )
    bad_run: float | None = _beyond(
        "For an on-off channel, which it selects: the mean number of bad slots in a row. Default: 10."
    )
    doppler: float | None = _beyond(
        "Give Rayleigh fading memory: the Doppler frequency times the length of a slot, from 1e-5 up. "
        "A smaller value fades more slowly. Default: independent slots."
    )
    channel_states: int | None = _beyond(
        "Into how many levels --doppler cuts the channel's gain, from 2 to 64. Default: 2."
    )
    csi: str | None = _beyond(
        "The channel state information (CSI) on a channel with memory: sampled (the receiver knows only "
        "what its samples showed) or current (it knows the state before it acts). Default: sampled."
    )
    memory: int | None = _beyond(
        "With --csi sampled, up to how many slots the receiver counts the age of its latest sample. "
        "Raise it if a result is not certified. Default: 32."
    )
    harq: str | None = _beyond(
        "Hybrid automatic repeat request (HARQ), which combines a packet's failed samples: chase, "
        "incremental, none, or the decode probability after 0, 1, 2 and more failures, as in "
        "0.3,0.6,0.9. Not for a channel with memory. Default: none."
    )
    leak: float | None = _beyond("The mean energy that the battery loses in a slot, in quanta. Default: 0.")

    @classmethod
    def of(cls, link: Any) -> "LinkOptions":
        """The options that stand for a `Link`, a link file, a dict of fields, or None."""
        return link if isinstance(link, cls) else cls(link)

    @property
    def file(self) -> Path | None:
        """The link file, if the link comes from one."""
        return Path(self.link) if isinstance(self.link, str | PathLike) else None

    @property
    def device(self) -> Device | None:
        """The device that the link file records, if it does."""
        return device_files.recorded(self.file) if self.file else None

    @property
    def stored(self) -> dict[str, Any]:
        """The fields before any option is applied. They are not yet judged."""
        with self._amending(self.link) as stored:
            return stored

    @property
    def stored_harvest(self) -> Harvest:
        """The harvest before any option is applied."""
        with self._amending(self.link) as stored:
            return as_harvest(stored.get("harvest", Bernoulli()))

    def refuse_harvest(self) -> None:
        """Raise if a flag describes the harvest, for a command that takes it from a trace."""
        if without_none(harvest=self.harvest, rate=self.harvest_rate, amount=self.harvest_amount):
            raise ValueError(
                "the trace gives the harvest; leave out the --harvest flags, and use --mean-harvest"
            )

    def build(self, base: Any = None, **measured: Any) -> Link:
        """The link of the file, or else of `base`, with the `measured` fields and then the options applied.

        Only that link is judged, and none on the way to it.
        """
        with self._amending(base if self.link is None else self.link) as stored:
            values = stored | measured
            values |= {name: value for name, value in self.given.items() if name in _PLAIN_FIELDS}
            if self.harq is not None:
                values["harq"] = _parse_harq(str(self.harq))
            values["harvest"] = self._harvest(values.get("harvest", Bernoulli()))
            values["channel"] = self._channel(values.get("channel", Rayleigh()))
            link = Link(**values)
        if isinstance(link.harq, tuple) and self._names_fading():
            warnings.warn(
                "a HARQ list gives every decode probability, so the channel's flags change nothing",
                stacklevel=1,
            )
        return link

    @staticmethod
    def _amending(link: Any) -> AbstractContextManager[dict[str, Any]]:
        if isinstance(link, str | PathLike) and device_files.is_datasheet(Path(link)):
            raise ValueError(f"{link} is a device file; make its link with ehrx device, and give that")
        return amending(link)

    def _names_fading(self) -> bool:
        flags = (self.channel, self.channel_rate, self._power(), self.k_factor, self.nakagami_m)
        return any(each is not None for each in flags)

    def _harvest(self, before: Any) -> Any:
        changes = without_none(rate=self.harvest_rate, amount=self.harvest_amount)
        if self.harvest is not None:
            if changes:
                raise ValueError("give either --harvest, or --harvest-rate and --harvest-amount")
            return _parse_harvest(self.harvest)
        if (kept := _as_dict(before)).keys() & {"rate", "amount"}:
            return kept | changes
        if len(changes) == 1:
            raise ValueError(
                "this link's harvest is not Bernoulli; give both --harvest-rate and --harvest-amount"
            )
        return changes or before

    def _channel(self, before: Any) -> Any:
        on_off = without_none(good_share=self.good_share, bad_run=self.bad_run)
        channel = self._on_off(before, on_off) if on_off else self._with_memory(self._fading(before))
        knowledge = without_none(csi=self.csi, memory=self.memory)
        if _is_markov(channel):
            return _as_dict(channel) | knowledge_of(before) | knowledge
        if knowledge:
            raise ValueError("--csi and --memory need a channel with memory; add --bad-run or --doppler")
        return channel

    def _on_off(self, before: Any, given: dict[str, Any]) -> MarkovChannel:
        if self._names_fading() or self.doppler is not None or self.channel_states is not None:
            raise ValueError(
                "--good-share and --bad-run describe the whole channel; leave out its other flags"
            )
        if _is_markov(before) and len(given) == 1:
            chain = as_channel(_as_dict(before) | {"csi": "current", "memory": 1})
            if not isinstance(chain, MarkovChannel) or chain.decode_probabilities != (0, 1):
                raise ValueError(
                    "the file's Markov channel is not an on-off one; to replace it by one, give both "
                    "--good-share and --bad-run"
                )
            given = {"good_share": chain.decode_probability, "bad_run": 1 / chain.transition[0][1]} | given
        return MarkovChannel.on_off(**given)

    def _with_memory(self, channel: Any) -> Any:
        if self.doppler is None:
            if self.channel_states is not None:
                raise ValueError("--channel-states needs --doppler")
            return channel
        if not isinstance(fading := as_channel(channel), Rayleigh):
            raise ValueError("--doppler gives memory to Rayleigh fading only; use --channel rayleigh")
        states = 2 if self.channel_states is None else self.channel_states
        return MarkovChannel.rayleigh(self.doppler, states, fading.rate, fading.tx_power)

    def _power(self) -> float | None:
        if self.snr_db is None:
            return self.tx_power
        if self.tx_power is not None:
            raise ValueError("--snr-db and --tx-power set the same thing; give one of them")
        return float(10 ** (checks.number("--snr-db", self.snr_db, -300, 300) / 10))

    def _fading(self, before: Any) -> Any:
        """The channel before any memory is added. Another fading model keeps what it shares with the old."""
        changes = without_none(
            rate=self.channel_rate, tx_power=self._power(), k_factor=self.k_factor, m=self.nakagami_m
        )
        name = self.channel or ("rician" if "k_factor" in changes else "nakagami" if "m" in changes else None)
        if name is None and _is_markov(before) and (changes or self.doppler is not None):
            raise ValueError(
                "the file holds its Markov channel as a matrix, which no fading flag can change; to "
                "replace it, give --channel rayleigh with all of --doppler, --channel-states, "
                "--channel-rate and --snr-db (without --doppler the channel has no memory)"
            )
        if name is not None:
            try:
                before = float(name)
            except ValueError:
                shared = [
                    each.name for each in fields(FADING_MODELS[checks.choice("fading", name, FADING_MODELS)])
                ]
                before = {key: value for key, value in _as_dict(before).items() if key in shared} | {
                    "fading": name
                }
        if not changes:
            return before
        if isinstance(before, Mapping):
            return dict(before) | changes
        if isinstance(channel := as_channel(before), FadingModel):
            return replace(channel, **changes)
        raise ValueError("a plain decode probability takes no fading settings; use --channel rayleigh")


@dataclass(frozen=True)
class RadioOptions(LinkOptions):
    """The flags of a link whose energies a device gives. The others are hidden, and refused with a reason."""

    link: Path | None = _link(
        "A TOML link file from which to take the protocol, the attempts and the channel."
    )
    battery_capacity: int | None = _link()
    sample_cost: int | None = _link()
    decode_cost: int | None = _link()
    feedback_cost: int | None = _link()
    harvest_rate: float | None = _link()
    harvest_amount: int | None = _link()
    harvest: str | None = _link()
    leak: float | None = _link()

    def __post_init__(self) -> None:
        super().__post_init__()
        for each in fields(self):
            if not each.metadata["text"] and each.name in self.given:
                raise ValueError(f"the device file gives every energy; leave out {flag(each.name)}")


def knowledge_of(channel: Any) -> dict[str, Any]:
    """What the receiver knows of a Markov channel, in whichever form that is given."""
    return {key: value for key, value in _as_dict(channel).items() if key in ("csi", "memory")}


def _as_dict(part: Any) -> dict[str, Any]:
    """The settings of a harvest or a channel, whether it is an object or a file's table."""
    if isinstance(part, Bernoulli | FadingModel | MarkovChannel):
        return {each.name: getattr(part, each.name) for each in fields(part)}
    return dict(part) if isinstance(part, Mapping) else {}


def _is_markov(channel: Any) -> bool:
    return "transition" in _as_dict(channel)


def _parse_harvest(text: str) -> dict[float, float]:
    try:
        entries = [entry.replace("=", ":").split(":") for entry in text.strip("{} ").split(",")]
        harvest = {float(amount.strip(" \"'")): float(probability) for amount, probability in entries}
    except ValueError:
        raise ValueError(
            f"--harvest takes amount:probability pairs, such as 0:0.4,6:0.6, got {text!r}; "
            "for the probability of a harvest alone, use --harvest-rate"
        ) from None
    if len(harvest) < len(entries):
        raise ValueError(f"an amount is given twice in --harvest {text}; merge the entries")
    return harvest


def _parse_harq(text: str) -> str | list[float] | None:
    try:
        return [float(entry) for entry in text.strip("[]() ").split(",")]
    except ValueError:
        return None if text == "none" else text
