"""The flags that describe a link."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from ehrx_baselines.cli.flags import panel_flag, without_none
from ehrx_gym import Bernoulli, Link
from ehrx_gym import channel as channels
from ehrx_gym.link import as_link

_link = functools.partial(panel_flag, "Link")


@dataclass(frozen=True)
class LinkFlags:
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
    k_factor: Annotated[float | None, _link("The Rician factor, linear (1).")] = None
    nakagami_m: Annotated[float | None, _link("The Nakagami shape (1).")] = None

    @property
    def given(self) -> bool:
        """Whether any of the flags was used."""
        return self != LinkFlags()

    def refuse_harvest(self) -> None:
        """Raise if a flag describes the harvest, for a command that takes it from a trace."""
        if without_none(law=self.harvest, rate=self.harvest_rate, amount=self.harvest_amount):
            raise ValueError(
                "the trace gives the harvest; leave out the --harvest flags, and use --mean-harvest"
            )

    def build(self, base: Link | None = None) -> Link:
        """The link that the flags describe, starting from the file, `base` or the default."""
        start = as_link(self.link or base)
        names = (
            "protocol",
            "max_attempts",
            "battery_capacity",
            "sample_cost",
            "decode_cost",
            "feedback_cost",
        )
        changes = without_none(**{name: getattr(self, name) for name in names})
        return as_link(start, **changes, harvest=self._harvest(start), channel=self._channel(start))

    def _harvest(self, start: Link) -> Any:
        changes = without_none(rate=self.harvest_rate, amount=self.harvest_amount)
        if self.harvest is not None:
            if changes:
                raise ValueError("give either --harvest, or --harvest-rate and --harvest-amount")
            return _parse_law(self.harvest)
        if isinstance(start.harvest, Bernoulli):
            return vars(start.harvest) | changes
        if len(changes) == 1:
            raise ValueError(
                "this link's harvest is not Bernoulli; give both --harvest-rate and --harvest-amount"
            )
        return changes or start.harvest

    def _channel(self, start: Link) -> Any:
        changes = without_none(
            rate=self.channel_rate, tx_power=self.tx_power, k_factor=self.k_factor, m=self.nakagami_m
        )
        law = channels.describe(start.channel)
        name = self.channel or ("rician" if "k_factor" in changes else "nakagami" if "m" in changes else None)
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
        return law | changes if isinstance(law, dict) else law


def _parse_law(text: str) -> dict[float, float]:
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
