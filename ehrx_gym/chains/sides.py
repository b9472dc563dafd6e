"""Side states: what sets the decode probability, and how it moves.

In every slot a hidden chain takes one step, to c, whatever the receiver does. A sample then decodes
with a probability that depends on the side state z and on c, and z moves according to c and to what
happened. On the paper's channel, both have a single value.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehrx_gym.arrays import Floats, Ints
from ehrx_gym.link import Link

# What happened in a slot, as far as a side state cares. A drop adds DROP to SKIP or FAIL.
SKIP, FAIL, DECODE, DROP = 0, 1, 2, 3
MOVES = 2 * DROP


@dataclass(frozen=True, eq=False)
class Side:
    """The law of the side state."""

    transition: Floats  # of the hidden chain, with a last row for the time before slot one
    start: Ints  # [c]: z in the first slot
    latest: Floats  # [z, c]: the law of the chain's latest state, given z
    decode: Floats  # [z, c]
    following: Ints  # [z, c, move]

    @cached_property
    def chance(self) -> Floats:
        """[z, c, SKIP, FAIL or DECODE]: the chance of c and, if the receiver samples, of that result."""
        law = self.latest @ self.transition[:-1]
        return np.stack([law, law * (1 - self.decode), law * self.decode], axis=-1)

    @cached_property
    def results(self) -> Floats:
        """[z, channel is good]: the chances that a sample fails and that it decodes."""
        return np.asarray(self.chance[..., FAIL:].sum(axis=1))


def side_of(link: Link) -> Side:
    """The side state of a link."""
    following = np.zeros((1, 1, MOVES), dtype=np.intp)
    return Side(
        np.ones((2, 1)),
        np.zeros(1, int),
        np.ones((1, 1)),
        np.full((1, 1), link.decode_probability),
        following,
    )
