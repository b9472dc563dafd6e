"""The link of an experiment: the options that were given, over a link file, over the default link."""

import functools
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from ehrx_baselines.studies import device_files
from ehrx_baselines.studies.device import Device
from ehrx_baselines.studies.options import Help, Options, flag, without_none
from ehrx_gym import Bernoulli, Link, MarkovChannel, Rayleigh, checks
from ehrx_gym import channel as channels
from ehrx_gym.channel import Channel
from ehrx_gym.harvest import Harvest
from ehrx_gym.link import as_link

_link = functools.partial(Help, "Link")
_beyond = functools.partial(Help, "Link: memory, HARQ and leak")
_HIDDEN = Help("Link")


@dataclass(frozen=True)
class LinkOptions(Options):
    """A link file, and the flags that override it or the default link."""

    link: Annotated[Path | None, _link("A TOML link file; the other flags override it.")] = None
    protocol: Annotated[str | None, _link("adaptive (default), non_adaptive or no_feedback.")] = None
    max_attempts: Annotated[int | None, _link("K, the slots that a packet stays on the air (4).")] = None
    battery_capacity: Annotated[int | None, _link("B, in energy quanta (15).")] = None
    sample_cost: Annotated[int | None, _link("Quanta per sample (3).")] = None
    decode_cost: Annotated[int | None, _link("Quanta per decode (3).")] = None
    feedback_cost: Annotated[int | None, _link("Quanta per ACK (1).")] = None
    harvest_rate: Annotated[float | None, _link("The chance of a harvest in a slot (0.6).")] = None
    harvest_amount: Annotated[int | None, _link("Quanta per harvest (6).")] = None
    harvest: Annotated[str | None, _link("Any i.i.d. law, as in 0:0.3,2:0.5,9:0.2.")] = None
    channel: Annotated[
        str | None, _link("rayleigh (default), rician, nakagami, or the decode probability.")
    ] = None
    channel_rate: Annotated[float | None, _link("R, in bit/s/Hz (0.5).")] = None
    tx_power: Annotated[float | None, _link("Transmit power over unit noise (1).")] = None
    snr_db: Annotated[float | None, _link("The same in decibels: the mean SNR (0).")] = None
    k_factor: Annotated[float | None, _link("The Rician factor, linear (1).")] = None
    nakagami_m: Annotated[float | None, _link("The Nakagami shape (1).")] = None
    good_share: Annotated[float | None, _beyond("An on-off channel's share of good slots (0.5).")] = None
    bad_run: Annotated[float | None, _beyond("Its mean number of bad slots in a row (10).")] = None
    doppler: Annotated[
        float | None, _beyond("Rayleigh fading with memory: Doppler frequency times slot.")
    ] = None
    channel_states: Annotated[int | None, _beyond("The levels into which --doppler cuts the gain (2).")] = (
        None
    )
    csi: Annotated[str | None, _beyond("What is known of such a channel: sampled (default) or current.")] = (
        None
    )
    memory: Annotated[int | None, _beyond("Under sampled, the slots for which a sample is dated (32).")] = (
        None
    )
    harq: Annotated[str | None, _beyond("chase, incremental, none, or probabilities as in 0.3,0.6,0.9.")] = (
        None
    )
    leak: Annotated[float | None, _beyond("The mean quanta lost per slot (0).")] = None

    @property
    def device(self) -> Device | None:
        """The device that the link file records, if it does."""
        return device_files.recorded(self.link) if self.link else None

    @property
    def stored_harvest(self) -> Harvest:
        """The harvest before any option is applied."""
        return as_link(self.link).harvest

    def refuse_harvest(self) -> None:
        """Raise if a flag describes the harvest, for a command that takes it from a trace."""
        if without_none(law=self.harvest, rate=self.harvest_rate, amount=self.harvest_amount):
            raise ValueError(
                "the trace gives the harvest; leave out the --harvest flags, and use --mean-harvest"
            )

    def build(self, base: Link | None = None) -> Link:
        """The link that the flags describe, starting from the file, `base` or the default."""
        start = load(self.link) if self.link else as_link(base)
        names = (
            "protocol",
            "max_attempts",
            "battery_capacity",
            "sample_cost",
            "decode_cost",
            "feedback_cost",
            "leak",
        )
        changes = without_none(**{name: getattr(self, name) for name in names})
        if self.harq is not None:
            changes["harq"] = _parse_harq(str(self.harq))
        link = as_link(start, **changes, harvest=self._harvest(start), channel=self._channel(start))
        if isinstance(link.harq, tuple) and self._names_fading():
            warnings.warn(
                "a HARQ list gives every decode probability, so the channel's flags change nothing",
                stacklevel=1,
            )
        return link

    def _names_fading(self) -> bool:
        flags = (self.channel, self.channel_rate, self._power(), self.k_factor, self.nakagami_m)
        return any(each is not None for each in flags)

    def _harvest(self, start: Link) -> Any:
        changes = without_none(rate=self.harvest_rate, amount=self.harvest_amount)
        if self.harvest is not None:
            if changes:
                raise ValueError("give either --harvest, or --harvest-rate and --harvest-amount")
            return _parse_harvest(self.harvest)
        if isinstance(start.harvest, Bernoulli):
            return vars(start.harvest) | changes
        if len(changes) == 1:
            raise ValueError(
                "this link's harvest is not Bernoulli; give both --harvest-rate and --harvest-amount"
            )
        return changes or start.harvest

    def _channel(self, start: Link) -> Any:
        knowledge = without_none(csi=self.csi, memory=self.memory)
        channel = self._chain(start.channel, self._law(start))
        if not isinstance(channel, MarkovChannel):
            if knowledge:
                raise ValueError("--csi and --memory need a channel with memory; add --bad-run or --doppler")
            return channel
        if isinstance(start.channel, MarkovChannel):
            knowledge = {"csi": start.channel.csi, "memory": start.channel.memory} | knowledge
        return replace(channel, **knowledge)

    def _chain(self, before: Channel, law: Channel) -> Channel:
        """The Markov channel that the flags ask for, or else `law`."""
        on_off = without_none(good_share=self.good_share, bad_run=self.bad_run)
        if on_off:
            if self._names_fading() or self.doppler is not None or self.channel_states is not None:
                raise ValueError(
                    "--good-share and --bad-run describe the whole channel; leave out its other flags"
                )
            if isinstance(before, MarkovChannel) and before.decode_probabilities == (0, 1):
                on_off = {
                    "good_share": before.decode_probability,
                    "bad_run": 1 / before.transition[0][1],
                } | on_off
            elif isinstance(before, MarkovChannel) and len(on_off) == 1:
                raise ValueError(
                    "the file's Markov channel is not an on-off one; to replace it by one, give both "
                    "--good-share and --bad-run"
                )
            return MarkovChannel.on_off(**on_off)
        if self.doppler is None:
            if self.channel_states is not None:
                raise ValueError("--channel-states needs --doppler")
            return law
        if not isinstance(law, Rayleigh):
            raise ValueError("--doppler gives memory to Rayleigh fading only; use --channel rayleigh")
        states = 2 if self.channel_states is None else self.channel_states
        return MarkovChannel.rayleigh(self.doppler, states, law.rate, law.tx_power)

    def _power(self) -> float | None:
        if self.snr_db is None:
            return self.tx_power
        if self.tx_power is not None:
            raise ValueError("--snr-db and --tx-power set the same thing; give one of them")
        return float(10 ** (checks.number("--snr-db", self.snr_db, -300, 300) / 10))

    def _law(self, start: Link) -> Channel:
        changes = without_none(
            rate=self.channel_rate, tx_power=self._power(), k_factor=self.k_factor, m=self.nakagami_m
        )
        law = channels.describe(start.channel)
        name = self.channel or ("rician" if "k_factor" in changes else "nakagami" if "m" in changes else None)
        if isinstance(start.channel, MarkovChannel) and name is None:
            if changes or self.doppler is not None:
                raise ValueError(
                    "the file holds its Markov channel as a matrix, which no fading flag can change; to "
                    "replace it, give --channel rayleigh with all of --doppler, --channel-states, "
                    "--channel-rate and --snr-db (without --doppler the channel has no memory)"
                )
            return start.channel
        if name is not None:
            try:
                law = float(name)
            except ValueError:
                kept = law if isinstance(law, dict) else {}
                same = kept.get("fading") == name
                law = {key: kept[key] for key in kept if same or key in ("rate", "tx_power")} | {
                    "fading": name
                }
        if changes and not isinstance(law, dict):
            raise ValueError("a plain decode probability takes no fading settings; use --channel rayleigh")
        return channels.as_channel(law | changes if isinstance(law, dict) else law)


@dataclass(frozen=True)
class RadioOptions(LinkOptions):
    """The flags of a link whose energies a device gives. The others are hidden, and refused with a reason."""

    link: Annotated[Path | None, _link("Take the protocol, attempts and channel of this link file.")] = None
    battery_capacity: Annotated[int | None, _HIDDEN] = None
    sample_cost: Annotated[int | None, _HIDDEN] = None
    decode_cost: Annotated[int | None, _HIDDEN] = None
    feedback_cost: Annotated[int | None, _HIDDEN] = None
    harvest_rate: Annotated[float | None, _HIDDEN] = None
    harvest_amount: Annotated[int | None, _HIDDEN] = None
    harvest: Annotated[str | None, _HIDDEN] = None
    leak: Annotated[float | None, _HIDDEN] = None

    def __post_init__(self) -> None:
        for name, annotation in RadioOptions.__annotations__.items():
            if _HIDDEN in annotation.__metadata__ and getattr(self, name) is not None:
                raise ValueError(f"the device file gives every energy; leave out {flag(name)}")


def load(path: Path) -> Link:
    """The link in a file. A device file in its place is told apart from a damaged one."""
    try:
        return as_link(path)
    except ValueError:
        if device_files.is_datasheet(path):
            raise ValueError(
                f"{path} is a device file; make its link with ehrx device, and give that"
            ) from None
        raise


def _parse_harvest(text: str) -> dict[float, float]:
    try:
        entries = [entry.replace("=", ":").split(":") for entry in text.strip("{} ").split(",")]
        law = {float(amount.strip(" \"'")): float(chance) for amount, chance in entries}
    except ValueError:
        raise ValueError(
            f"--harvest takes amount:probability pairs, such as 0:0.4,6:0.6, got {text!r}"
        ) from None
    if len(law) < len(entries):
        raise ValueError(f"an amount is given twice in --harvest {text}; merge the entries")
    return law


def _parse_harq(text: str) -> str | list[float] | None:
    try:
        return [float(entry) for entry in text.strip("[]() ").split(",")]
    except ValueError:
        return None if text == "none" else text
