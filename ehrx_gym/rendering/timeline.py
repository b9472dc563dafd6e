"""What a frame shows: the present state, the latest slots, and the episode's totals."""

from collections import deque
from typing import Any, NamedTuple

from ehrx_gym.chains.layout import layout_of
from ehrx_gym.chains.tables import EVENTS
from ehrx_gym.link import Link

LENGTH = 24


class Slot(NamedTuple):
    """One slot that was played. `harvest` is what arrived at its end."""

    battery: int
    regime: int
    harvest: int
    decoded: bool
    dropped: bool
    new_packet: bool
    acked: bool
    invalid_action: bool
    sampled: bool
    aux: int = 0  # the first component of the auxiliary state
    link_index: int = 0


class Timeline:
    """The record of an episode so far. `link` is the one in force."""

    sides: tuple[tuple[str, int], ...] = ()  # each auxiliary component's name and value; pickled as `sides`
    link_index = 0

    def __init__(self, links: tuple[Link, ...]) -> None:
        self.links = links
        self.slots: deque[Slot] = deque(maxlen=LENGTH)
        self.start(0, 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_tables", None)  # release 0.1's
        vars(self).setdefault("links", (self.link,))

    def start(self, state: int, link_index: int) -> None:
        """Begin an episode in this state, on this link."""
        self.slots.clear()
        self.count = self.decoded = self.dropped = 0
        self._enter(state, link_index)

    def add(self, code: int, amount: int, state: int, link_index: int) -> None:
        """Record the slot with this event code, and the state and the link that followed."""
        events = {name: flags.item(code) for name, flags in EVENTS._asdict().items()}
        aux = self.sides[0][1] if self.sides else 0
        slot = Slot(self.battery, self.regime, amount, **events, aux=aux, link_index=self.link_index)
        self.slots.append(slot)
        self.count += 1
        self.decoded += slot.decoded
        self.dropped += slot.dropped
        self._enter(state, link_index)

    @property
    def highest_battery(self) -> int:
        """The largest capacity among the link in force and those of the latest slots."""
        shown = {self.link_index, *(slot.link_index for slot in self.slots)}
        return max(self.links[index].battery_capacity for index in shown)

    @property
    def has_regimes(self) -> bool:
        """Whether the harvest is a Markov one."""
        return "regime" in layout_of(self.link).names

    def totals(self) -> str:
        """The episode's counts and PDP, as one line."""
        ended = self.decoded + self.dropped
        pdp = f"{self.dropped / ended:.3f}" if ended else "-"
        return f"slot {self.count}   decoded {self.decoded}   dropped {self.dropped}   PDP {pdp}"

    def packet(self) -> str:
        """The attempt and the fate of the packet on the air."""
        return f"attempt {self.attempt + 1}/{self.link.max_attempts}, {'' if self.held else 'not '}decoded"

    def further(self) -> list[str]:
        """The link, if there are several, and the state's components beyond the paper's three, in words."""
        link = [("link", self.link_index)] * (len(self.links) > 1)
        regime = [("regime", self.regime)] * self.has_regimes
        return [f"{name} {value}" for name, value in (*link, *regime, *self.sides)]

    def _enter(self, state: int, link_index: int) -> None:
        self.link_index, self.link = link_index, self.links[link_index]
        parts = {name: int(value) for name, value in layout_of(self.link).components(state).items()}
        self.battery, self.attempt, self.held = parts["battery"], parts["attempt"], parts["decoded"]
        self.regime = parts.get("regime", 0)
        self.sides = tuple(item for item in list(parts.items())[3:] if item[0] != "regime")
