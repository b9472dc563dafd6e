"""A device with one capacitor on a repeating log: the rule that is tuned for it, and how that does.

No table grows with the battery here, so the quantum is tiny and rounds nothing that matters. It is a power of
ten, in which a datasheet's decimal values are exact.
"""

import math
from typing import Any

import numpy as np

from ehrx_baselines.scoring import Row
from ehrx_baselines.studies.device import COSTS, Device
from ehrx_gym import Link
from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.optimal.rules import Rule
from ehrx_gym.simulation import summarise
from ehrx_gym.slot import rules_of
from ehrx_gym.traces.laps import NEVER, Laps, Radio, Supply
from ehrx_gym.traces.tuning import ABREAST, Tuner

_MOST_QUANTA = 1e17  # in the largest battery, so that sums of a few stay within 64 bits
_SLOTS_IN_ALL, _MOST_RUNS = 8_000_000, 128
_TRIES = 3  # at a rule that holds the floor in other runs than those it was tuned on
_POINTS = 4000  # of the voltage through the log


class Trials:
    """Every capacitor meets the same draws, so that chance hardly disturbs the order of their results.

    Args:
        link: it gives the protocol, the attempts and the channel.
        slots: how many the `readings` last.
        leakage: amperes for each farad. It is charged at the highest voltage.

    Attributes:
        smallest: the farads that just hold the energy for one packet.
        largest: the farads that hold all that a lap can spend, so that more would never be used.
    """

    def __init__(
        self,
        device: Device,
        link: Link,
        readings: Floats,
        slots: int,
        leakage: float,
        floor: float,
        seed: int,
    ) -> None:
        self._device, self._link, self._floor, self._seed, self.slots = device, link, floor, seed, slots
        self._first = _brightest(readings)
        self._joules = np.roll(readings, -self._first) * (device.harvester or 0.0) * device.slot
        self._leak_per_farad = leakage * device.voltage[1] * device.slot
        self.lap = self._supply(self._joules).slots
        self.runs = int(np.clip(_SLOTS_IN_ALL // self.lap, ABREAST, _MOST_RUNS))
        most = self.lap * (sum(getattr(device, name) for name in COSTS) + device.sleep * device.slot)
        most *= 100 if leakage else 1  # the capacitor must then also hold what it leaks
        self._quantum = 10.0 ** math.ceil(math.log10(most / _MOST_QUANTA))
        costs: Any = {f"{name}_cost": round(getattr(device, name) / self._quantum) for name in COSTS}
        self._rules = rules_of(link)._replace(**costs)
        self._per_farad = (device.voltage[1] ** 2 - device.voltage[0] ** 2) / 2 / self._quantum
        self.smallest = (self._radio(0).packet_cost or sum(costs.values())) / self._per_farad
        self.largest = most / self._quantum / self._per_farad

    def leaking(self, share: float) -> float:
        """The capacitor whose leakage takes this share of the mean harvest."""
        return share * float(self._joules.mean()) / self._leak_per_farad if self._leak_per_farad else math.inf

    def row(self, farads: float, factor: float = 1.0) -> Row:
        """The tuned rule and its metrics, with a harvester that is larger by `factor`."""
        radio, supply, rng = *self._powered(farads, factor), np.random.default_rng(self._seed)
        tuner, aim, rows = Tuner(radio, supply, self.runs // ABREAST, rng), self._floor, dict[Rule, Row]()
        for _ in range(_TRIES):
            if (rule := tuner.best(aim)) in rows:
                break
            rows[rule] = self._measured(Laps(radio, supply, [rule], self.runs, rng), rule, farads)
            if (shortfall := self._floor - rows[rule]["throughput"]) <= 0:
                break
            aim = tuner.throughput(rule) + 1.5 * shortfall
        return max(rows.values(), key=lambda row: min(row["throughput"], self._floor))

    def voltages(self, row: Row) -> tuple[Any, Floats]:
        """The seconds into the log, and the volts then, in one run with the row's capacitor and rule."""
        radio, supply = self._powered(farads := row["capacitor_farads"], 1.0)
        level = NEVER
        if row["ack_volts"] is not None:
            level = round(farads * (row["ack_volts"] ** 2 - self._device.voltage[0] ** 2) / 2 / self._quantum)
        rule, stretches = Rule(radio.packet_cost, level, level), _POINTS * self.lap // self.slots
        laps = Laps(radio, supply, [rule], 1, np.random.default_rng(self._seed), stretches).settled()
        once = laps.ends <= self.slots
        places = (laps.ends[once] + self._first * self.slots // len(self._joules)) % self.slots
        volts = self._volts(laps.batteries[once], farads)
        return np.sort(places) * self._device.slot, volts[places.argsort()]

    def _measured(self, laps: Laps, rule: Rule, farads: float) -> Row:
        decodes, drops, outages, longest = (each[0] for each in laps.settled().counts)
        result, row = summarise(decodes, drops, self.lap, 0.95), Row(capacitor_farads=farads)
        for name, estimate in (("pdp", result.pdp), ("throughput", result.throughput)):
            row |= {name: estimate.mean, f"{name}_low": estimate.low, f"{name}_high": estimate.high}
        return row | {
            "outage": float(outages.mean() / self.lap),
            "longest_drop_run": min(int(longest.max()), -(-self.slots // self._rules.max_attempts)),
            "sample_volts": float(self._volts(rule.sample, farads)),
            "ack_volts": None if rule.ack_at_once == NEVER else float(self._volts(rule.ack_at_once, farads)),
        }

    def _volts(self, quanta: Any, farads: float) -> Any:
        low, high = self._device.voltage
        return np.minimum(np.sqrt(low**2 + 2 * quanta * self._quantum / farads), high)

    def _radio(self, farads: float) -> Radio:
        leak = (self._device.sleep * self._device.slot + farads * self._leak_per_farad) / self._quantum
        capacity = math.floor(farads * self._per_farad * (1 + 1e-14))
        return Radio(self._link, self._rules, capacity, round(min(leak, _MOST_QUANTA)))

    def _powered(self, farads: float, factor: float) -> tuple[Radio, Supply]:
        quanta = np.minimum(self._joules * (factor / self._quantum), 10 * _MOST_QUANTA)
        return self._radio(farads), self._supply(np.rint(quanta).astype(np.int64))

    def _supply(self, amounts: Any) -> Supply:
        def at(places: Ints) -> tuple[Ints, Ints]:
            return np.zeros_like(places), amounts[places * len(amounts) // self.slots]

        return Supply(self.slots, at).repeated()


def _brightest(readings: Floats) -> int:
    """Where the log reads highest, with ties decided by what follows.

    That is the same moment at whichever hour the log begins, so a replay from there meets the same draws.
    """
    ranks, span = np.unique(readings, return_inverse=True)[1], 1
    while span < len(ranks) and np.count_nonzero(ranks == ranks.max()) > 1:
        ranks = np.unique(ranks * len(ranks) + np.roll(ranks, -span), return_inverse=True)[1]
        span *= 2
    return int(ranks.argmax())
