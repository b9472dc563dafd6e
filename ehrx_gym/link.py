"""The link: every parameter of the model, validated."""

import math
import os
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property, wraps
from inspect import getattr_static
from typing import Any, TypeVar

import tomli_w

from ehrx_gym import channel as channels
from ehrx_gym import harq as schemes
from ehrx_gym import harvest as harvests
from ehrx_gym.base import checks, files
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
# The commands' flags and the suites' tables name these parameters of a link's parts like fields of the link.
_IN_A_PART = {
    "harvest_rate": "harvest=Bernoulli(rate=0.3)",
    "harvest_amount": "harvest=Bernoulli(amount=9)",
    "channel_rate": "channel=Rayleigh(rate=1.5)",
    "tx_power": "channel=Rayleigh(tx_power=2)",
    "snr_db": "channel=Rayleigh(tx_power=10 ** (3 / 10))",
    "k_factor": "channel=Rician(k_factor=3)",
    "nakagami_m": "channel=Nakagami(m=2)",
    **dict.fromkeys(("good_share", "bad_run"), "channel=MarkovChannel.on_off(good_share=0.5, bad_run=10)"),
    **dict.fromkeys(("doppler", "channel_states"), "channel=MarkovChannel.rayleigh(doppler=0.01, states=4)"),
    "csi": 'channel=MarkovChannel.on_off(0.5, 10, csi="current")',
    "memory": "channel=MarkovChannel.on_off(0.5, 10, memory=64)",
}
KEYWORD_HINTS = {name: f"set it as in {code}" for name, code in _IN_A_PART.items()}
_TABLES = {
    "harvest": "[harvest], which may hold rate = 0.3, amount = 9",
    "channel": '[channel], which may hold fading = "rician", rate = 1.5, tx_power = 2, k_factor = 3; '
    "that of a Markov channel has transition, decode_probabilities, csi and memory",
}
_FILE_HINTS = {name: f"use the table {_TABLES[code.partition('=')[0]]}" for name, code in _IN_A_PART.items()}


def _suggesting_keywords(cls: _Class) -> _Class:
    """Make the constructor answer an unknown keyword with the nearest field, and still show its signature."""
    generated = cls.__init__

    @wraps(generated)
    def checked(self: Any, /, *values: Any, **keywords: Any) -> None:
        checks.known_names("link keyword", keywords, LINK_FIELDS, KEYWORD_HINTS)
        generated(self, *values, **keywords)

    cls.__init__ = checked
    return cls


@_suggesting_keywords
@dataclass(frozen=True, eq=False)
class Link:
    """Every parameter of the model: a transmitter, a fading channel and an energy-harvesting receiver.

    The transmitter repeats a packet, once per slot, until the receiver sends an acknowledgement (ACK) or the
    attempts run out. This is automatic repeat request (ARQ). The defaults are those of Mao, Zhang and
    Letaief, "ARQ with Adaptive Feedback for Energy Harvesting Receivers" (2016), and the symbols below are
    that paper's. Energies are whole numbers of quanta.

    A link is frozen and hashable; `dataclasses.replace` makes a changed copy. Two links are equal when their
    dynamics agree to 13 digits, however their harvest and channel were written. Zero costs, a decode
    probability of 0 or 1, a harvest above the capacity and a battery too small to sample are all valid.

    Args:
        protocol: When the receiver may send an ACK. With "adaptive" it may do so in the slot of the decode,
            in a later slot, or never. With "non_adaptive" every decode is acknowledged at once. With
            "no_feedback" there are no ACKs, so every packet takes all of its attempts.
        max_attempts: The slots K for which a packet is repeated without an ACK, at least 1. A packet that is
            not decoded by then is dropped.
        battery_capacity: The most quanta B that the battery holds.
        sample_cost: The quanta Es spent on every sample, which is one try at receiving the packet.
        decode_cost: The further quanta Ed spent when a sample decodes.
        feedback_cost: The quanta Ef spent on an ACK.
        harvest: The distribution of the quanta that arrive in a slot. It is a `Bernoulli`, any dict
            `{amount: probability}`, or a `MarkovHarvest`.
        channel: What decides whether a sample decodes. It is `Rayleigh`, `Rician`, `Nakagami`, `Fading`, a
            `scipy.stats` distribution of the power gain, or the decode probability itself, all of which are
            independent from slot to slot; or it is a `MarkovChannel`.
        harq: Hybrid ARQ (HARQ), in which the receiver combines a packet's failed samples. With "chase" the
            samples fail while the sum of their gains is under the decode threshold. With "incremental" they
            fail while the sum of `log2(1 + tx_power * gain)` is under the rate. Both need a fading
            distribution as the channel. A list gives the decode probability after 0, 1, ... failed samples in
            place of the channel's, and its last entry repeats. None means that failed samples are discarded.
            HARQ cannot be combined with a `MarkovChannel`.
        leak: The mean quanta lost per slot to sleep current and self-discharge. Each slot loses the whole
            part, and one more quantum with the probability of the fractional part.

    Raises:
        ValueError: When a value is not allowed, or the link has too many states. The limit is 2,000,000
            (see `state_shape`), and lower with a `MarkovChannel` of over 8 states.
        TypeError: When a keyword is unknown. The message suggests the nearest one.

    Example:
        >>> from ehrx_gym import Link
        >>> link = Link(battery_capacity=20, harvest={0: 0.3, 2: 0.5, 9: 0.2})
        >>> link.state_shape
        (21, 4, 2)
        >>> round(link.decode_probability, 4)
        0.6609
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
        """The probability p that a sample decodes.

        On a `MarkovChannel` it is the long-run mean over all slots. With hybrid automatic repeat request
        (`harq`) it is that of a packet's first sample.
        """
        return channels.decode_probability(self.channel) if self.harq is None else harq_chances(self)[0]

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The number of values of each component of the state.

        The components are these, in order:

        - `battery`, from 0 to `battery_capacity`;
        - `attempt`, from 0 to `max_attempts - 1`;
        - `decoded`, which is 1 if the current packet is already decoded;
        - `regime`, only with a `MarkovHarvest`;
        - `failures`, the packet's failed samples, from 0 to `max_attempts - 1`, only with `harq`;
        - `channel`, only with a `MarkovChannel` that has `csi="current"`;
        - `seen` and `skipped`, only with a `MarkovChannel` that has `csi="sampled"`.
        """
        return tuple(components(self).values())

    def save(self, path: files.PathLike) -> None:
        """Write the link as a TOML file.

        The write is atomic, so a failure leaves an existing file as it was. A `scipy.stats` distribution is
        stored as its decode probability, and `harq` on such a distribution as its list of decode
        probabilities.

        Args:
            path: The file to write.

        Raises:
            OSError: When the file cannot be written.
        """
        files.write_atomically(path, as_toml(self))

    @classmethod
    def load(cls, path: files.PathLike) -> "Link":
        """Read a link from a TOML file.

        Args:
            path: A link file, such as `save` writes. A field that it leaves out keeps its default.

        Returns:
            The link.

        Raises:
            OSError: When the file cannot be read.
            ValueError: When it is not a valid link file, or its format is newer than this release.

        Example:
            >>> from ehrx_gym import Link
            >>> Link(max_attempts=6).save("link.toml")
            >>> Link.load("link.toml").max_attempts
            6
        """
        return as_link(os.fspath(path))

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = (each.name for each in fields(self))  # a subclass may have more, and the caches are left out
        vars(self).update({name: state[name] for name in names if name in state})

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
        return require_link(link)
    with amending(link) as stored:
        return Link(**stored | changes)


@contextmanager
def amending(link: Any) -> Iterator[dict[str, Any]]:
    """The fields that None, a Link, a file or a dict sets, from which the context makes a link.

    They are judged only as part of that link, so a change can mend them. An error that a file gives by
    itself too names the file.
    """
    if not isinstance(link, str | os.PathLike):
        own = link
        if isinstance(link, Link):
            own = {name: getattr(require_link(link), name) for name in LINK_FIELDS}
        yield {} if link is None else _known_fields(own)
        return
    text, fault = files.read_text(link), f"{link} is not a valid TOML link file"
    try:
        document = files.lower_keys(tomllib.loads(text))
        if "format" not in document:
            raise ValueError(
                'it has no "format"; if it is a link, begin it with the lines '
                f'format = "{_FORMAT}" and version = {_VERSION}'
            )
        files.check_format(document, _FORMAT, _VERSION)
        stored = _known_fields(
            {key: each for key, each in document.items() if key not in ("format", "version")}, _FILE_HINTS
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


def _known_fields(description: Any, hints: Mapping[str, str] = KEYWORD_HINTS) -> dict[str, Any]:
    if not isinstance(description, Mapping):
        raise ValueError(
            f"link must be a Link, a link file or a dict of its fields, got {description!r}; an mdp.Model "
            'goes to the functions of mdp, to score, and to gym.make("EHModel-v0", model=...)'
        )
    checks.known_names("link field", description, LINK_FIELDS, hints)
    return dict(description)


def require_link(link: Any) -> Link:
    """`link`, if it is one."""
    if not isinstance(link, Link):
        raise TypeError(f"expected a Link such as Link() or env.unwrapped.link, got {type(link).__name__}")
    if type(link) is not Link and (added := _added_by_subclass(link)):
        warnings.warn(  # from this one line, so that Python shows it once
            f"{type(link).__name__} adds {', '.join(added)} to Link, but it is played and solved as a plain "
            "Link, so that has no effect unless it sets a Link's own fields; to change what happens in a "
            "slot, write an ehrx_gym.mdp.Model, starting from models.receiver",
            RuntimeWarning,
            stacklevel=1,
        )
    return link


def _added_by_subclass(link: Link) -> list[str]:
    """The public values that `link` has and a plain link lacks. Methods and properties only read it."""
    added = (name for name in dir(link) if not name.startswith("_") and not hasattr(Link, name))
    own = {each.name for each in fields(link)} | vars(link).keys()
    return [name for name in added if name in own or not hasattr(getattr_static(link, name), "__get__")]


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
