"""The link: every parameter of the model, validated."""

import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import tomli_w

from ehrx_gym import channel as channels
from ehrx_gym import checks, files
from ehrx_gym import harq as schemes
from ehrx_gym import harvest as harvests
from ehrx_gym.channel import Channel, Fading, Rayleigh
from ehrx_gym.harq import Harq
from ehrx_gym.harvest import Bernoulli, Harvest, MarkovHarvest
from ehrx_gym.markov_channel import MarkovChannel

PROTOCOLS = ("adaptive", "non_adaptive", "no_feedback")
SYMBOLS = {  # of every component that a state can have, in their order
    "battery": "b",
    "attempt": "k",
    "decoded": "i",
    "regime": "m",
    "failures": "n",
    "channel": "c",
    "seen": "seen",
    "skipped": "skipped",
}
MAX_STATES = 2_000_000
_MOST_STATES_BY_CHANNEL_STATES = 16_000_000
_FORMAT, _VERSION = "ehrx-link", 2
_WHOLE_FIELDS = ("max_attempts", "battery_capacity", "sample_cost", "decode_cost", "feedback_cost")
_Class = TypeVar("_Class", bound=type[Any])


def _suggesting_keywords(cls: _Class) -> _Class:
    """Make the constructor answer an unknown keyword with the nearest field, and still show its signature."""
    generated = cls.__init__

    @wraps(generated)
    def checked(self: Any, /, *values: Any, **keywords: Any) -> None:
        checks.known_names("link keyword", keywords, LINK_FIELDS)
        generated(self, *values, **keywords)

    cls.__init__ = checked
    return cls


@_suggesting_keywords
@dataclass(frozen=True, eq=False)
class Link:
    """A transmitter, a fading channel and a harvesting receiver. The defaults are the paper's.

    Energies are whole quanta. Two links are equal when they have the same dynamics to 13 digits,
    however their harvest and channel were written.

    Attributes:
        protocol: "adaptive", "non_adaptive" or "no_feedback".
        max_attempts: K, the slots that a packet stays on the air without an ACK.
        battery_capacity: B.
        sample_cost: Es, spent on every sample.
        decode_cost: Ed, spent when a sample meets a good channel.
        feedback_cost: Ef, spent on an ACK.
        harvest: `Bernoulli`, any {amount: probability}, or `MarkovHarvest`.
        channel: `Rayleigh`, `Rician`, `Nakagami`, `Fading`, a scipy.stats distribution of the power gain,
            the decode probability p itself, or `MarkovChannel`.
        harq: the receiver combines a packet's failed samples: "chase", "incremental", or a list of the
            decode probability after 0, 1, ... failures, whose last entry repeats.
        leak: the mean quanta lost per slot: its whole part, and one more with the chance of its fraction.
    """

    protocol: str = "adaptive"
    max_attempts: int = 4
    battery_capacity: int = 15
    sample_cost: int = 3
    decode_cost: int = 3
    feedback_cost: int = 1
    harvest: Harvest = Bernoulli()  # noqa: RUF009 (frozen)
    channel: Channel = Rayleigh()  # noqa: RUF009 (frozen)
    harq: Harq = None
    leak: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "protocol", checks.choice("protocol", self.protocol, PROTOCOLS))
        for name in _WHOLE_FIELDS:
            low = 1 if name == "max_attempts" else 0
            object.__setattr__(self, name, checks.whole(name, getattr(self, name), low))
        object.__setattr__(self, "harvest", harvests.as_harvest(self.harvest))
        object.__setattr__(self, "channel", channels.as_channel(self.channel))
        channels.decode_probability(self.channel)  # a SciPy distribution shows its faults only when used
        object.__setattr__(self, "harq", schemes.as_harq(self.harq, self.channel))
        object.__setattr__(self, "leak", checks.number("leak", self.leak, 0, 1e12))
        _check_size(self)
        harq_chances(self)

    @cached_property
    def decode_probability(self) -> float:
        """p, the chance that a slot's channel is good: in the long run, or for HARQ's first sample."""
        return channels.decode_probability(self.channel) if self.harq is None else harq_chances(self)[0]

    @property
    def state_shape(self) -> tuple[int, ...]:
        """(B+1, K, 2), then the regimes of a `MarkovHarvest`, then what a Markov channel or HARQ adds."""
        return tuple(components(self).values())

    def save(self, path: files.PathLike) -> None:
        """Write the link atomically as a TOML file."""
        files.write_atomically(path, as_toml(self))

    @classmethod
    def load(cls, path: files.PathLike) -> "Link":
        """Read a TOML link file. A field that it leaves out keeps its default."""
        return as_link(os.fspath(path))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in LINK_FIELDS if name in state})  # without the caches

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Link) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        return tuple(_compared_fields(self).values())


LINK_FIELDS = tuple(field.name for field in fields(Link))


def components(link: Link) -> dict[str, int]:
    """The name and the size of each component of the state, in order."""
    sizes = {"battery": link.battery_capacity + 1, "attempt": link.max_attempts, "decoded": 2}
    if isinstance(link.harvest, MarkovHarvest):
        sizes["regime"] = len(link.harvest.regimes)
    if link.harq is not None:
        sizes["failures"] = link.max_attempts
    if isinstance(link.channel, MarkovChannel):
        count = len(link.channel.transition)
        sizes |= (
            {"channel": count}
            if link.channel.csi == "current"
            else {"seen": count, "skipped": link.channel.memory}
        )
    return sizes


def harq_chances(link: Link) -> tuple[float, ...]:
    """The decode probability after each number of failed samples; empty without HARQ."""
    return () if link.harq is None else schemes.chances(link.harq, link.channel, link.max_attempts)


def partly_observed(link: Link) -> bool:
    """Whether the receiver knows the channel only from its own samples."""
    return isinstance(link.channel, MarkovChannel) and link.channel.csi == "sampled"


def independent(link: Link) -> Link:
    """`link` as the paper would model it: a Markov channel gives way to its mean decode probability."""
    return replace(link, channel=link.decode_probability) if isinstance(link.channel, MarkovChannel) else link


def format_version(link: Link) -> int:
    """The oldest version of the link and policy formats that can hold the link."""
    return 2 if isinstance(link.channel, MarkovChannel) or link.harq is not None or link.leak else 1


def describe(link: Link) -> dict[str, Any]:
    """The link as plain data for JSON or TOML; `from_description` reads it back."""
    plain = {name: getattr(link, name) for name in LINK_FIELDS if name not in ("harq", "leak")}
    plain |= {"harvest": harvests.describe(link.harvest), "channel": channels.describe(link.channel)}
    if isinstance(link.harq, str):  # a scipy.stats distribution is stored as its effect
        plain["harq"] = list(harq_chances(link)) if isinstance(link.channel, Fading) else link.harq
    elif link.harq is not None:
        plain["harq"] = list(link.harq)
    return plain | {"leak": link.leak} if link.leak else plain


def as_toml(link: Link) -> str:
    """The text of the link's file."""
    return tomli_w.dumps({"format": _FORMAT, "version": format_version(link), **describe(link)})


def from_description(description: Any) -> Link:
    """The link that plain data describes."""
    return Link(**_known_fields(description))


def as_link(link: Any, **changes: Any) -> Link:
    """A link from None (the default), a Link, a file or a dict, with `changes` applied."""
    if isinstance(link, Link) and not changes:
        return link
    with amending(link) as stored:
        return Link(**stored | changes)


@contextmanager
def amending(link: Any) -> Iterator[dict[str, Any]]:
    """The fields that None, a Link, a file or a dict sets, from which the context makes a link.

    They are judged only as part of that link, so a change can mend them. An error that a file gives by
    itself too names the file.
    """
    if not isinstance(link, str | os.PathLike):
        own = {name: getattr(link, name) for name in LINK_FIELDS} if isinstance(link, Link) else link
        yield {} if link is None else _known_fields(own)
        return
    text, fault = files.read_text(link), f"{link} is not a valid TOML link file"
    try:
        document = files.lower_keys(tomllib.loads(text))
        files.check_format(document, _FORMAT, _VERSION)
        stored = _known_fields(
            {key: each for key, each in document.items() if key not in ("format", "version")}
        )
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{fault}: {error}") from None
    try:
        yield stored
    except ValueError as error:
        try:
            Link(**stored)
        except ValueError as own_error:
            if str(own_error) == str(error):
                raise ValueError(f"{fault}: {error}") from None
        raise


def _known_fields(description: Any) -> dict[str, Any]:
    if not isinstance(description, Mapping):
        raise ValueError(f"link must be a Link, a link file or a dict of its fields, got {description!r}")
    checks.known_names("link field", description, LINK_FIELDS)
    return dict(description)


def require_link(link: Any) -> Link:
    """`link`, if it is one."""
    if not isinstance(link, Link):
        raise TypeError(f"expected a Link such as Link() or env.unwrapped.link, got {type(link).__name__}")
    return link


def differences(first: Link, second: Link) -> list[str]:
    """The fields in which two links differ."""
    ours, theirs = _compared_fields(first), _compared_fields(second)
    return [name for name in LINK_FIELDS if ours[name] != theirs[name]]


def dynamics(link: Link) -> dict[str, Any]:
    """Each field as the numbers that the tables use, however it was written."""
    channel: Any = link.decode_probability
    if isinstance(link.channel, MarkovChannel):
        memory = link.channel.memory if partly_observed(link) else 0
        channel = (link.channel.transition, link.channel.decode_probabilities, memory)
    return {name: getattr(link, name) for name in LINK_FIELDS} | {
        "harvest": (components(link).get("regime", 0), harvests.as_chain(link.harvest)),
        "channel": channel,
        "harq": harq_chances(link),
    }


def _compared_fields(link: Link) -> dict[str, Any]:
    return {name: value if name == "protocol" else _rounded(value) for name, value in dynamics(link).items()}


def _check_size(link: Link) -> None:
    states, limit, levels = math.prod(link.state_shape), MAX_STATES, ""
    if isinstance(link.channel, MarkovChannel):
        count = len(link.channel.transition)
        limit = min(limit, _MOST_STATES_BY_CHANNEL_STATES // count)
        levels = f" with {count} channel states" * (limit < MAX_STATES)
    if states > limit:
        memory = ""
        if partly_observed(link) and (fits := components(link)["skipped"] * limit // states):
            memory = f"a memory of at most {fits:,}, "
        raise ValueError(
            f"this link has {states:,} states and the limit is {limit:,}{levels}; "
            f"use {memory}a coarser energy quantum, a smaller battery_capacity or fewer max_attempts"
        )


def _rounded(value: Any) -> Any:
    return tuple(map(_rounded, value)) if isinstance(value, tuple) else float(f"{value:.13g}")
