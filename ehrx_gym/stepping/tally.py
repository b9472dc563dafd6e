"""What a base environment has counted since each of its regret meters last looked."""

import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ehrx_gym.base.arrays import Bools, Floats


@dataclass(slots=True)
class Tally:
    """A sum of readings and a count of slots. The last axis of each runs over a batch, if there is one.

    `lost` is the regret or, for a meter with several readings, a row for each with the regret first. A `late`
    tally is a meter's first from an environment. Its slots were played before any reading was counted.
    """

    lost: Any = 0.0
    slots: Any = 0
    late: Any = False
    owner: Any = None  # tells the environments apart, in any process


class Table(NamedTuple):
    """A meter's readings, laid out so that a slot needs one lookup. Equal environments may share one.

    The states of all links are numbered in a row. A link's part is filled in when it is first played.
    """

    values: Floats  # the last axis runs over the hidden channel state, the state and the action
    stride: int  # from one hidden state to the next; 0 if the readings do not depend on it
    unsolved: Bools | None = None  # [link]
    first_states: Sequence[int] = ()  # [link]
    solve: Callable[[int], Floats] | None = None  # a link's readings, in the form that `of` takes

    @classmethod
    def of(cls, readings: Floats) -> "Table":
        """From an array whose last three axes are those."""
        *rows, hidden, states, actions = readings.shape
        return cls(readings.reshape(*rows, -1), states * actions if hidden > 1 else 0)

    def fill(self, links: Any) -> None:
        """Make sure that the readings of this link, or of these, are there."""
        if self.unsolved is None or self.solve is None or not (missing := self.unsolved[links]).any():
            return
        for link in np.unique(np.asarray(links)[missing]).tolist():
            readings, first = self.solve(link), self.first_states[link]
            *rows, states, actions = readings.shape
            self.values.reshape(*rows, -1, actions)[..., first : first + states, :] = readings
            self.unsolved[link] = False


@dataclass
class Meters:
    """The table of readings and the tally of each meter over an environment, in the order of their coming."""

    tables: dict[Hashable, Table] = field(default_factory=dict)
    tallies: dict[Hashable, Tally] = field(default_factory=dict)

    def prepare(self, links: Any) -> None:
        """Solve those of the links that are about to be played for the first time."""
        for table in self.tables.values():
            table.fill(links)

    def take(self, meter: Hashable) -> Tally:
        """The tally of this meter, which starts anew."""
        tally = self.tallies[meter]
        self.tallies[meter] = Tally(owner=tally.owner)
        return tally

    def read(self, hidden: Any, pairs: Any) -> tuple[list[tuple[Hashable, Any]], Any]:
        """Each meter's readings of a slot, or of one for each environment, and the latest meter's regret.

        The wrappers beneath that meter get to see its regret. A pair is state · actions + action, with the
        state numbered as in `Table`.
        """
        readings = []
        for meter, table in self.tables.items():
            values = table.values.take(pairs + hidden * table.stride if table.stride else pairs, -1)
            readings.append((meter, values if values.ndim else values.item()))
        return readings, values[0] if table.values.ndim > 1 else values

    def count(self, hidden: Any, pairs: Any, only_reset: Bools | None = None) -> Any:
        """Add the slots that were just played to each meter's tally, and return their regret."""
        readings, regret = self.read(hidden, pairs)
        for meter, values in readings:
            if only_reset is not None:
                values *= ~only_reset
            each = self.tallies[meter]
            each.lost += values
            each.slots = each.slots + (1 if only_reset is None else 1 - only_reset)
        return regret


def connected(meters: Meters | None, meter: Hashable, env: Any, source: Any, floor: float | None) -> Meters:
    """The `meters` of a base environment, with this one among them."""
    if meters is None or meter not in meters.tables:
        table, meters = env._setup.readings(source, floor), meters or Meters()
        meters.tables[meter], meters.tallies[meter] = table, Tally(0.0, env._played, True, uuid.uuid4().int)
    return meters
