"""What a base environment has lost since each of its regret meters last looked."""

import uuid
from dataclasses import dataclass
from typing import Any


@dataclass(slots=True)
class Tally:
    """A sum of losses and a count of slots: numbers, or in a batch arrays.

    A `late` tally is a meter's first from an environment. Its slots were played before any loss was counted.
    """

    lost: Any = 0.0
    slots: Any = 0
    late: Any = False
    owner: Any = None  # tells the environments apart, in any process


def take(tallies: dict[int, Tally], meter: int, played: Any) -> Tally:
    """The tally of this `meter`, which starts anew. The environment has `played` slots since its reset."""
    tally = tallies.get(meter) or Tally(0.0, played, late=True, owner=uuid.uuid4().int)
    tallies[meter] = Tally(owner=tally.owner)
    return tally
