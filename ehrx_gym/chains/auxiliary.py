"""Auxiliary states: what sets the decode probability, and how it moves.

In every slot a hidden chain takes one step, to c, whatever the receiver does. A sample then decodes
with a probability that depends on the auxiliary state z and on c, and z moves according to c and to what
happened. On the paper's channel, both have a single value.

| link | z | c |
|---|---|---|
| HARQ | the failed samples | has one value |
| csi="current" | the channel's state | the channel's state in the next slot |
| csi="sampled" | (seen, skipped) | the channel's state in this slot |

Under "sampled", z gives the distribution of c only until `skipped` stops at its cap. Exact work needs a z
that always does, and `at_cap` gives the two forms in use.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.link import Link, harq_chances
from ehrx_gym.markov_channel import MarkovChannel

# What happened in a slot, as far as an auxiliary state cares. A drop adds DROP to SKIP or FAIL.
SKIP, FAIL, DECODE, DROP = 0, 1, 2, 3
MOVES = 2 * DROP


@dataclass(frozen=True, eq=False)
class AuxiliaryState:
    """How the auxiliary state starts and moves, and the decode probability that it sets."""

    transition: Floats  # of the hidden chain, with a last row for the time before slot one
    start: Ints  # [c]: z in the first slot
    latest: Floats  # [z, c]: the distribution of the chain's latest state, given z
    decode: Floats  # [z, c]
    following: Ints  # [z, c, move]
    skip_chance: Floats | None = None  # [z, c], where a slot without a sample moves z by other chances
    shown: Ints | None = None  # [z]: the auxiliary state that the receiver sees, where that is not z

    @cached_property
    def chance(self) -> Floats:
        """[z, c, SKIP, FAIL or DECODE]: the chance of c and, if the receiver samples, of that result."""
        hidden = self.latest @ self.transition[:-1]
        skip = hidden if self.skip_chance is None else self.skip_chance
        return np.stack([skip, hidden * (1 - self.decode), hidden * self.decode], axis=-1)

    @cached_property
    def results(self) -> Floats:
        """[z, channel is good]: the chances that a sample fails and that it decodes."""
        return np.asarray(self.chance[..., FAIL:].sum(axis=1))


def auxiliary_state(link: Link) -> AuxiliaryState:
    """The auxiliary state as the receiver keeps it."""
    if isinstance(link.channel, MarkovChannel):
        return _current(link.channel) if link.channel.csi == "current" else _sampled(link.channel)
    decode = np.array(harq_chances(link) or [link.decode_probability])
    failures = np.arange(len(decode))
    following = np.zeros((len(decode), 1, MOVES), dtype=np.intp)  # a decode or a drop clears the count
    following[:, 0, SKIP], following[:, 0, FAIL] = failures, np.minimum(failures + 1, failures[-1])
    latest = np.ones((len(decode), 1))
    return AuxiliaryState(np.ones((2, 1)), np.zeros(1, int), latest, decode[:, None], following)


def at_cap(aux: AuxiliaryState, genie_aided: bool) -> AuxiliaryState:
    """A "sampled" auxiliary state that follows, at the cap, the channel's state of `memory` slots ago.

    A `genie_aided` receiver is told that state, in place of `seen`. That is an ordinary decision process,
    and no real receiver does better. Otherwise it is a hidden part of z, and the chain is the true one.
    """
    size, count = aux.decode.shape
    transition, capped = aux.transition[:-1], aux.start + size // count - 1
    place = np.tile(capped, (count, 1))  # [seen, the state of `memory` slots ago]: z at the cap
    rows = np.arange(size)
    if not genie_aided:
        stale, old = np.nonzero(~np.eye(count, dtype=bool))
        place[stale, old] = size + np.arange(len(old))
        rows = np.append(rows, capped[old])
        aux = replace(aux, shown=np.append(np.arange(size), capped[stale]))
    following, skip_chance = aux.following[rows], np.tile(np.eye(count)[0], (len(rows), 1))
    skip_chance[place] = transition
    following[place, :, SKIP] = following[place, :, SKIP + DROP] = place[:, None, :]
    return replace(
        aux, latest=aux.latest[rows], decode=aux.decode[rows], following=following, skip_chance=skip_chance
    )


def _current(channel: MarkovChannel) -> AuxiliaryState:
    states = np.arange(len(channel.transition))
    decode = np.tile(channel.decode_probabilities, (len(states), 1)).T.copy()
    following = np.tile(states[:, None], (len(states), 1, MOVES))
    return AuxiliaryState(with_first_row(channel.transition), states, np.eye(len(states)), decode, following)


def _sampled(channel: MarkovChannel) -> AuxiliaryState:
    transition, count, memory = with_first_row(channel.transition), len(channel.transition), channel.memory
    place = np.arange(count * memory).reshape(count, memory)  # [seen, skipped]
    latest = np.tile(np.eye(count)[:, None], (1, memory, 1))
    for skipped in range(1, memory):
        latest[:, skipped] = latest[:, skipped - 1] @ transition[:-1]
    following = np.tile(place[:, :1], (place.size, 1, MOVES))
    waited = np.minimum(place + 1, place[:, -1:]).reshape(-1, 1)
    following[..., SKIP] = following[..., SKIP + DROP] = waited
    decode = np.tile(channel.decode_probabilities, (place.size, 1))
    return AuxiliaryState(transition, place[:, 0], latest.reshape(-1, count), decode, following)


def with_first_row(transition: Sequence[Sequence[float]]) -> Floats:
    """A chain's matrix, with its stationary distribution as a last row."""
    rows = np.array(transition)
    rows /= rows.sum(axis=1, keepdims=True)
    if len(rows) == 1:
        return np.ones((2, 1))
    from ehrx_gym.chains.markov import state_reduction  # SciPy stays unloaded on the paper's link

    return np.vstack([rows, state_reduction(rows)])
