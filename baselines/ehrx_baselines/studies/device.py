"""A device in physical units, and the link that stands for it. `device_files` reads and finds one.

Costs are rounded up and the battery down, so the link never has energy that the device lacks. The leak and
the harvest keep their exact means. The costs alone set the quantum, unless the capacitor is too small for it.
"""

import hashlib
import json
import math
from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR
from typing import TYPE_CHECKING, Any

import ehrx_gym
from ehrx_baselines.scoring import Row
from ehrx_baselines.units import written
from ehrx_gym import Link
from ehrx_gym import harvest as harvests
from ehrx_gym.base.arrays import Floats
from ehrx_gym.link import MAX_STATES, as_link

if TYPE_CHECKING:
    from ehrx_gym.traces import Fit

TOLERANCE = 0.05
COSTS = ("sample", "decode", "feedback")
MOST_STATES_BY_AMOUNTS = 50_000_000  # the solver's limit; each regime's amounts count, less the leak
_ALWAYS_CLOSE = 20  # quanta: rounding this many or more stays within the tolerance
_SLACK = 1e-12  # relative: 20 uJ are 4 quanta of 5 uJ, whatever the last bit says


class TooLargeError(ValueError):
    """A capacitor holds more quanta than a link can have. `remedies` are changes that would make it fit."""

    def __init__(self, problem: str, largest: str, remedies: str = "") -> None:
        way_out = "ehrx size takes a capacitor of any size, and needs no link"
        super().__init__(f"{problem}; {way_out}; for a link, {remedies}the largest that fits is {largest}")
        self.problem, self.largest = problem, largest


@dataclass(frozen=True)
class Light:
    """How a trace became the harvest of a link.

    Attributes:
        reading: the flags with which the trace was read.
        edges: the readings, in the sensor's units, at which each next regime begins. A reading that equals
            an edge belongs to the regime above it.
        digest: that of the fitted harvest, which tells whether a link still has it.
        name: that of the column, and `step` the seconds of a reading, where the trace showed them. They tell
            whether the flags suit another trace. A record of version 1 lacks both.
    """

    trace: str
    reading: dict[str, Any]
    slots_per_reading: int
    mean_reading: float
    edges: tuple[float, ...]
    digest: str
    name: str | None = None
    step: float | None = None


@dataclass(frozen=True)
class Device:
    """Seconds, joules, watts, farads and volts.

    At V volts the battery holds floor(capacitor · (V² − voltage[0]²) / (2 · quantum)) quanta.

    Attributes:
        voltage: where the battery is empty, and where it is full.
        harvest: a steady power; or else `harvester`, the power for each unit of a trace's reading.
        fixed_quantum: the quantum, if the file fixes it.
        light: the trace, once one is fitted.
    """

    slot: float
    sample: float
    decode: float
    feedback: float
    capacitor: float
    voltage: tuple[float, float]
    sleep: float = 0.0
    harvest: float | None = None
    harvester: float | None = None
    fixed_quantum: float | None = None
    light: Light | None = None

    @property
    def quantum(self) -> float:
        """Joules for each quantum."""
        return self.fixed_quantum or _coarsest(self._costs, self.battery)

    @property
    def quantum_follows_capacitor(self) -> bool:
        """Whether the capacitor is so small that it, and not the costs, set the quantum."""
        return not self.fixed_quantum and self.quantum != _coarsest(self._costs, 0.0)

    @property
    def battery(self) -> float:
        """The joules between the two voltages."""
        return self.capacitor * (self.voltage[1] ** 2 - self.voltage[0] ** 2) / 2

    @property
    def edges(self) -> tuple[float, ...]:
        """`Light.edges`; empty without a trace, and for one regime."""
        return self.light.edges if self.light else ()

    @property
    def mean_power(self) -> float:
        """The mean harvest."""
        return (self.harvester or 0.0) * self.light.mean_reading if self.light else self.harvest or 0.0

    @property
    def _costs(self) -> list[float]:
        return [getattr(self, name) for name in COSTS]

    def per_slot(self, watts: float) -> float:
        """A power in quanta per slot."""
        return float(f"{watts * self.slot / self.quantum:.12g}")

    def capacitor_for(self, quanta: float) -> float:
        """The least capacitor that holds a battery of `quanta`."""
        return self.capacitor * quanta * self.quantum / self.battery

    def energies(self) -> dict[str, Any]:
        """The fields of a link that the device sets, apart from the harvest."""
        costs = {f"{name}_cost": _up(getattr(self, name), self.quantum) for name in COSTS}
        capacity = _down(self.battery, self.quantum)
        return costs | {"battery_capacity": capacity, "leak": self.per_slot(self.sleep)}

    def roundings(self) -> list[Row]:
        """Each quantity in joules, in quanta, and in joules again. A power is taken over one slot."""
        fields = self.energies()
        pairs = {name: (getattr(self, name), fields[f"{name}_cost"]) for name in COSTS} | {
            "battery": (self.battery, fields["battery_capacity"]),
            "sleep": (self.sleep * self.slot, fields["leak"]),
            "harvest": (self.mean_power * self.slot, self.per_slot(self.mean_power)),
        }
        return [
            {
                "quantity": name,
                "joules": joules,
                "quanta": quanta,
                "rounded_joules": quanta * self.quantum,
                "error": round(quanta * self.quantum / joules - 1, 10) + 0.0 if joules else 0.0,
            }
            for name, (joules, quanta) in pairs.items()
        ]

    def mean_harvest(self, readings: Floats) -> float:
        """The quanta per slot of readings at their real brightness."""
        mean = self.per_slot((self.harvester or 0.0) * float(readings.mean()))
        if not 0 < mean <= 1e6:
            raise ValueError(
                f"the readings to fit give {mean:.3g} quanta per slot; check the harvester and the column"
            )
        return mean

    def fit_like(self, readings: Floats, harvest: Any, slots_per_reading: int) -> "Fit":
        """Any readings in the terms of the device's fitted `harvest`: with its scale and its regimes."""
        mean = self.mean_harvest(readings)
        fit = ehrx_gym.traces.fit_harvest(readings, mean, 1, slots_per_reading=slots_per_reading)
        return replace(fit, harvest=harvest, thresholds=tuple(fit.scale * edge for edge in self.edges))

    def link(self, base: Link, harvest: harvests.Harvest | None = None) -> Link:
        """`base` with the device's energies, and with its steady harvest unless another is given."""
        if harvest is None:
            whole, fraction = divmod(self.per_slot(self.mean_power), 1)
            fraction = round(fraction, 12)
            harvest = (
                {int(whole): round(1 - fraction, 12), int(whole) + 1: fraction}
                if fraction
                else {int(whole): 1.0}
            )
        for row in self.roundings():
            if abs(row["error"]) > TOLERANCE:
                raise ValueError(
                    f"a quantum of {written(self.quantum, 'J')} puts the {row['quantity']} "
                    f"{row['error']:+.1%} off, past 5%; start from a device file with a finer quantum or none"
                )
        fields = self.energies()
        empty = as_link(base, **fields | {"battery_capacity": 0}, harvest=harvest)
        capacity, most = fields["battery_capacity"], _largest_battery(empty)
        if capacity > most:
            largest = written(self.capacitor_for(most + 0.5), "F", 3, ROUND_FLOOR)
            raise TooLargeError(
                f"a capacitor of {written(self.capacitor, 'F')} holds {capacity:,} quanta of "
                f"{written(self.quantum, 'J')}, past the state limit, which leaves room for {most:,}",
                largest,
            )
        return replace(empty, battery_capacity=capacity)

    def mismatch(self, link: Link) -> str | None:
        """Why `link` is not this device's, if it is not. The protocol, attempts and channel are free."""
        for name, value in self.energies().items():
            theirs = getattr(link, name)
            if name != "battery_capacity" and not math.isclose(theirs, value, rel_tol=1e-9):
                return f"its {name} is {theirs:g} and the device's is {value:g}"
        share = link.battery_capacity * self.quantum / self.battery
        if not 1 - TOLERANCE - 1e-9 <= share <= 1 + 1e-9:
            return (
                f"its battery of {link.battery_capacity:,} quanta is a capacitor of "
                f"{written(self.capacitor_for(link.battery_capacity), 'F')} and the device's is "
                f"{written(self.capacitor, 'F')}"
            )
        if self.light and self.light.digest != digest(link.harvest):
            return "its harvest is not the one that was fitted to the device's trace"
        return None


def digest(harvest: harvests.Harvest) -> str:
    """A short fingerprint of a harvest."""
    return hashlib.sha256(json.dumps(harvests.as_chain(harvest)).encode()).hexdigest()[:16]


def _up(joules: float, quantum: float) -> int:
    return math.ceil(joules / quantum * (1 - _SLACK))


def _down(joules: float, quantum: float) -> int:
    return math.floor(joules / quantum * (1 + _SLACK))


def _coarsest(costs: list[float], battery: float) -> float:
    """The largest quantum that keeps all within the tolerance, among those where a count of quanta changes.

    Within a range that gives the same counts, these leave the costs least error.
    """

    def close(quantum: float) -> bool:
        return _down(battery, quantum) * quantum >= battery * (1 - TOLERANCE + _SLACK) and all(
            _up(cost, quantum) * quantum <= cost * (1 + TOLERANCE - _SLACK) for cost in costs
        )

    def parts(energies: list[float]) -> list[float]:
        return [each / count for each in energies if each for count in range(1, _ALWAYS_CLOSE + 2)]

    if battery and close(by_costs := _coarsest(costs, 0.0)):
        return by_costs
    return float(f"{max(filter(close, parts([*costs, battery, battery * (1 - TOLERANCE + 1e-9)]))):.15g}")


def _largest_battery(empty: Link) -> int:
    """The highest capacity that a link like `empty`, whose own is 0, can have."""
    regimes, losses = harvests.as_chain(empty.harvest)[1], {math.floor(empty.leak), math.ceil(empty.leak)}
    amounts = sum(len({amount - lost for amount, _ in pairs for lost in losses}) for pairs in regimes)
    low, high = 0, min(MAX_STATES, MOST_STATES_BY_AMOUNTS // amounts) // math.prod(empty.state_shape) - 1
    while low < high:  # a channel of many states has a lower limit, which only the link knows
        middle = (low + high + 1) // 2
        try:
            replace(empty, battery_capacity=middle)
            low = middle
        except ValueError:
            high = middle - 1
    return low
