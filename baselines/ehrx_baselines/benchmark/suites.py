"""Suite 1's tasks, and the families of suites 2 to 4. A change to any of them makes a new suite."""

import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from types import MappingProxyType
from typing import Any

from ehrx_agents import Task
from ehrx_gym import Bernoulli, Link, MarkovChannel, MarkovHarvest, Rayleigh, evaluate, models, myopic
from ehrx_gym.mdp import Model

SUITE_VERSION = 1  # the suite of TASKS, and the command's default
TRIAL_SLOTS, TRIAL_SEEDS = 20_480, 10  # of suites 2 and 3
BLIND_SLOTS = 102_400  # of a trial of suite 4
LEAST_MARGIN = 0.025  # of a floor of suite 3 over the throughput of the optimum without one

# The default link's mean harvest, in spells of ten slots on average.
_SPELLS = MarkovHarvest([[0.9, 0.1], [0.1, 0.9]], [Bernoulli(rate=0.3), Bernoulli(rate=0.9)])

TASKS: Mapping[str, Task] = MappingProxyType(
    {
        "default": Task(Link()),
        "scarce-energy": Task(Link(harvest=Bernoulli(rate=0.3))),
        "costly-ack": Task(Link(feedback_cost=3)),
        "non-adaptive": Task(Link(protocol="non_adaptive")),
        "no-feedback": Task(Link(protocol="no_feedback")),
        "large": Task(Link(max_attempts=8, battery_capacity=60, harvest=Bernoulli(rate=0.5))),
        "markov": Task(Link(harvest=_SPELLS)),
        "floor-0.30": Task(Link(), min_throughput=0.30),
        "floor-0.35": Task(Link(), min_throughput=0.35),
        "floor-0.40": Task(Link(), min_throughput=0.40),
    }
)


@dataclass(frozen=True)
class Family:
    """A family of similar links, from which a seed draws the link of a trial of suite 2.

    You do not construct one: the families are the values of `FAMILIES`. A seed draws a few parameters of the
    link uniformly from the family's ranges, and the rest are those of the default link.

    Example:
        >>> from ehrx_baselines import FAMILIES
        >>> task = FAMILIES["paper"].draw(seed=0)
        >>> task.link.max_attempts, task.link.battery_capacity, task.drop_penalty
        (3, 16, 5.0)
    """

    name: str
    kind: str
    build: Callable[..., Any]
    ranges: Mapping[str, Sequence[float]]

    def values(self, seed: int) -> dict[str, float]:
        """The seed's draws. They come from a hash, so no library's version can change them.

        :meta private:
        """
        return self._drawn(seed, self.ranges)

    def _drawn(self, seed: int | str, ranges: Mapping[str, Sequence[float]]) -> dict[str, float]:
        return {key: each[hashed(self.name, seed, key) % len(each)] for key, each in ranges.items()}

    def draw(self, seed: int) -> Task:
        """Draw the task of one trial.

        Args:
            seed: The trial's seed. It gives the same task on every machine and in every release.

        Returns:
            An `ehrx_agents.Task` with the drawn link and a drop penalty of 5.
        """
        return Task(self.build(**self.values(seed)))

    @property
    def text(self) -> str:
        """The kind and the ranges, in words.

        :meta private:
        """
        spans = (
            f"{key} {each[0]:g}" + (f" to {each[-1]:g}" if len(each) > 1 else "")
            for key, each in self.ranges.items()
        )
        return f"{self.kind}: {', '.join(spans)}"


class FloorFamily(Family):
    """A family from which a seed draws both the link and the throughput floor of a trial of suite 3.

    You do not construct one: the families are the values of `FLOOR_FAMILIES`. The floor lies 35% to 90% of
    the way from the throughput of the optimum without a floor to that of the myopic policy. The seed draws
    link and floor again until the floor is at least 0.025 above the former. So the floor always constrains
    the optimum, and the myopic policy always meets it.

    Example:
        >>> from ehrx_baselines import FLOOR_FAMILIES
        >>> task = FLOOR_FAMILIES["paper-floor"].draw(seed=0)
        >>> task.link.battery_capacity, task.min_throughput
        (16, 0.4581)
    """

    def values(self, seed: int) -> dict[str, float]:
        """The seed's draws, and its `min_throughput`, which is rounded so that no solver's error shows.

        :meta private:
        """
        ranges = {**self.ranges, "share": _hundredths(35, 90)}
        for attempt in itertools.count():
            values = self._drawn(f"{seed} {attempt}", ranges)
            share = values.pop("share")
            low, high = _floors_between(self.build(**values))
            if (floor := round(low + share * (high - low), 4)) >= low + LEAST_MARGIN:
                break
        return values | {"min_throughput": floor}

    def draw(self, seed: int) -> Task:
        """Draw the task of one trial. This solves the link, to place the floor.

        Args:
            seed: The trial's seed. It gives the same task on every machine and in every release.

        Returns:
            An `ehrx_agents.Task` with the drawn link, and the floor as its `min_throughput`.
        """
        values = self.values(seed)
        floor = values.pop("min_throughput")
        return Task(self.build(**values), min_throughput=floor)


class BlindFamily(Family):
    """A family of similar models, from which a seed draws the model of a trial of suite 4.

    You do not construct one: the families are the values of `BLIND_FAMILIES`. Each is one of the ready models
    in `ehrx_gym.models`, of which a seed draws a few parameters.

    Example:
        >>> from ehrx_baselines import BLIND_FAMILIES
        >>> model = BLIND_FAMILIES["queue"].draw(seed=0)
        >>> len(model.states), model.actions
        (320, (0, 1, 2, 3))
    """

    def draw(self, seed: int) -> Model:  # type: ignore[override]
        """Draw the model of one trial, as it is before the trial disguises it.

        Args:
            seed: The trial's seed. It gives the same model on every machine and in every release.

        Returns:
            An `ehrx_gym.mdp.Model`.
        """
        return _compiled(self.build, **self.values(seed))


@lru_cache(maxsize=256)
def _compiled(build: Callable[..., Model], **values: float) -> Model:
    return build(**values)


@lru_cache(maxsize=1024)
def _floors_between(link: Link) -> tuple[float, float]:
    from ehrx_gym import optimal  # loads SciPy

    return optimal.solve(link).throughput, evaluate(myopic(link)).throughput


def conditions(family: str, seed: int) -> int:
    """The seed of a trial's harvest and channel. It is not `seed`, which the entrant's own draws use."""
    return hashed(family, seed, "conditions")


def hashed(family: str, seed: int | str, what: str) -> int:
    return int.from_bytes(hashlib.sha256(f"{family} {seed} {what}".encode()).digest()[:8])


def _whole(low: int, high: int) -> range:
    return range(low, high + 1)


def _hundredths(low: int, high: int) -> list[float]:
    return [count / 100 for count in _whole(low, high)]


def _link(harvest_rate: float, harvest_amount: int = 6, **fields: Any) -> Link:
    return Link(harvest=Bernoulli(harvest_rate, harvest_amount), **fields)


def _spells(
    dark_rate: float, bright_rate: float, mean_spell: int, harvest_amount: int = 6, **fields: Any
) -> Link:
    leave = 1 / mean_spell
    regimes = [Bernoulli(dark_rate, harvest_amount), Bernoulli(bright_rate, harvest_amount)]
    return Link(harvest=MarkovHarvest([[1 - leave, leave], [leave, 1 - leave]], regimes), **fields)


def _harq(channel_rate: float, **fields: Any) -> Link:
    return _link(channel=Rayleigh(rate=channel_rate), harq="chase", **fields)


def _bursts(csi: str, good_share: float, bad_run: int, **fields: Any) -> Link:
    return _link(channel=MarkovChannel.on_off(good_share, bad_run, csi=csi, memory=24), **fields)


_FAMILIES = (
    Family(
        "paper",
        "the paper's link",
        _link,
        {
            "max_attempts": _whole(3, 5),
            "battery_capacity": _whole(14, 20),
            "feedback_cost": _whole(1, 2),
            "harvest_rate": _hundredths(45, 60),
        },
    ),
    Family(
        "non-adaptive",
        "every decode is acknowledged",
        partial(_link, protocol="non_adaptive"),
        {
            "max_attempts": _whole(3, 5),
            "battery_capacity": _whole(14, 20),
            "feedback_cost": _whole(1, 2),
            "harvest_rate": _hundredths(35, 50),
        },
    ),
    Family(
        "large",
        "a long deadline and a large battery",
        _link,
        {
            "max_attempts": _whole(6, 8),
            "battery_capacity": _whole(40, 60),
            "harvest_rate": _hundredths(32, 42),
        },
    ),
    Family(
        "markov-harvest",
        "dark and bright spells",
        _spells,
        {
            "battery_capacity": _whole(18, 30),
            "dark_rate": _hundredths(15, 30),
            "bright_rate": _hundredths(85, 100),
            "mean_spell": _whole(15, 30),
        },
    ),
    Family(
        "harq",
        "Chase combining on a weak channel",
        _harq,
        {
            "max_attempts": _whole(3, 4),
            "battery_capacity": _whole(15, 24),
            "channel_rate": _hundredths(180, 220),
            "harvest_rate": _hundredths(30, 40),
        },
    ),
    Family(
        "bursts-current",
        'an on-off channel with csi="current"',
        partial(_bursts, "current"),
        {
            "battery_capacity": _whole(14, 20),
            "good_share": _hundredths(50, 70),
            "bad_run": _whole(4, 12),
            "harvest_rate": _hundredths(35, 55),
        },
    ),
    Family(
        "bursts-sampled",
        'an on-off channel with csi="sampled" and memory 24',
        partial(_bursts, "sampled"),
        {
            "battery_capacity": _whole(14, 18),
            "sample_cost": _whole(4, 5),
            "decode_cost": _whole(1, 1),
            "good_share": _hundredths(45, 60),
            "bad_run": _whole(4, 8),
            "harvest_rate": _hundredths(40, 55),
        },
    ),
)
FAMILIES: Mapping[str, Family] = MappingProxyType({family.name: family for family in _FAMILIES})

_FLOOR_FAMILIES = (
    FloorFamily(
        "paper-floor",
        "the paper's link",
        _link,
        {
            "max_attempts": _whole(3, 4),
            "battery_capacity": _whole(13, 17),
            "harvest_rate": _hundredths(62, 72),
        },
    ),
    FloorFamily(
        "costly-ack-floor",
        "an ACK costs as much as a sample",
        _link,
        {
            "max_attempts": [3],
            "battery_capacity": _whole(12, 16),
            "sample_cost": [2],
            "decode_cost": [2],
            "feedback_cost": [2],
            "channel": _hundredths(75, 88),
            "harvest_amount": [9],
            "harvest_rate": _hundredths(40, 55),
        },
    ),
    FloorFamily(
        "scarce-floor",
        "rare harvests and a long deadline",
        _link,
        {
            "max_attempts": _whole(5, 6),
            "battery_capacity": _whole(11, 15),
            "feedback_cost": _whole(2, 3),
            "channel": _hundredths(65, 85),
            "harvest_amount": [9],
            "harvest_rate": _hundredths(28, 42),
        },
    ),
    FloorFamily(
        "markov-harvest-floor",
        "dark and bright spells on a good channel",
        _spells,
        {
            "max_attempts": [3],
            "battery_capacity": _whole(16, 22),
            "sample_cost": [2],
            "decode_cost": [2],
            "feedback_cost": [2],
            "channel": _hundredths(88, 95),
            "harvest_amount": [9],
            "dark_rate": _hundredths(30, 40),
            "bright_rate": _hundredths(55, 65),
            "mean_spell": _whole(5, 10),
        },
    ),
    FloorFamily(
        "harq-floor",
        "Chase combining",
        _harq,
        {
            "max_attempts": _whole(4, 5),
            "battery_capacity": _whole(12, 16),
            "channel_rate": _hundredths(55, 75),
            "harvest_amount": [9],
            "harvest_rate": _hundredths(35, 45),
        },
    ),
)
FLOOR_FAMILIES: Mapping[str, Family] = MappingProxyType({family.name: family for family in _FLOOR_FAMILIES})

_BLIND_FAMILIES = (
    BlindFamily(
        "receiver",
        "the paper's receiver, with lost acknowledgements, a cost of waking and pauses",
        models.receiver,
        {
            "battery_capacity": _whole(18, 24),
            "max_attempts": _whole(5, 6),
            "wake_cost": _whole(1, 2),
            "ack_loss": _hundredths(5, 15),
            "arrival_rate": _hundredths(85, 95),
            "harvest_rate": _hundredths(42, 50),
        },
    ),
    BlindFamily(
        "dual-harvest",
        "both ends harvest, and the transmitter chooses its power",
        models.dual_harvest,
        {
            "battery_capacity": _whole(8, 12),
            "max_attempts": _whole(3, 4),
            "transmitter_rate": _hundredths(30, 40),
            "receiver_rate": _hundredths(35, 45),
        },
    ),
    BlindFamily(
        "age-of-information",
        "a sensor keeps its reports fresh on a good or bad channel",
        models.age_of_information,
        {
            "battery_capacity": _whole(6, 10),
            "max_age": _whole(20, 30),
            "harvest_rate": _hundredths(20, 35),
            "good_success": _hundredths(70, 90),
            "bad_success": _hundredths(20, 30),
            "switch_probability": _hundredths(8, 15),
        },
    ),
    BlindFamily(
        "queue",
        "delay and overflow, where each further packet costs more",
        models.queue,
        {
            "battery_capacity": _whole(12, 16),
            "queue_capacity": _whole(7, 9),
            "arrival_rate": _hundredths(36, 42),
            "harvest_rate": _hundredths(30, 38),
            "switch_probability": _hundredths(20, 30),
        },
    ),
    BlindFamily(
        "shared-channel",
        "two sensors share a channel",
        models.shared_channel,
        {
            "battery_capacity": _whole(2, 3),
            "max_age": _whole(8, 10),
            "first_rate": _hundredths(20, 30),
            "second_rate": _hundredths(30, 45),
            "first_success": _hundredths(80, 95),
            "second_success": _hundredths(60, 75),
        },
    ),
)
BLIND_FAMILIES: Mapping[str, BlindFamily] = MappingProxyType({each.name: each for each in _BLIND_FAMILIES})
