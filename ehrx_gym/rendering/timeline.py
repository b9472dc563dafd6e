"""What a frame shows: the present state, the latest slots, and the episode's totals."""

from collections import deque
from typing import NamedTuple

from ehrx_gym.chains.tables import EVENTS, compile_link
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


class Timeline:
    """The record of an episode so far."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self._tables = compile_link(link)
        self.slots: deque[Slot] = deque(maxlen=LENGTH)
        self.start(0, 0)

    def start(self, receiver: int, regime: int) -> None:
        """Begin an episode in this state."""
        self.slots.clear()
        self.count = self.decoded = self.dropped = 0
        self._enter(receiver, regime)

    def add(self, entry: int, amount: int, receiver: int, regime: int) -> None:
        """Record the slot with this entry of the slot tables, and the state that followed."""
        code = self._tables.event.item(entry)
        slot = Slot(self.battery, self.regime, amount, *(flags.item(code) for flags in EVENTS))
        self.slots.append(slot)
        self.count += 1
        self.decoded += slot.decoded
        self.dropped += slot.dropped
        self._enter(receiver, regime)

    @property
    def has_regimes(self) -> bool:
        """Whether the harvest is a Markov one."""
        return len(self.link.state_shape) > 3

    def totals(self) -> str:
        """The episode's counts and PDP, as one line."""
        ended = self.decoded + self.dropped
        pdp = f"{self.dropped / ended:.3f}" if ended else "-"
        return f"slot {self.count}   decoded {self.decoded}   dropped {self.dropped}   PDP {pdp}"

    def packet(self) -> str:
        """The attempt and the fate of the packet on the air."""
        return f"attempt {self.attempt + 1}/{self.link.max_attempts}, {'' if self.held else 'not '}decoded"

    def _enter(self, receiver: int, regime: int) -> None:
        self.battery, phase = divmod(receiver, self._tables.phases)
        self.attempt, self.held = divmod(phase, 2)
        self.regime = regime
