"""The rules of one slot. They are written here once, over arrays, and compiled by `tables`."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ehrx_gym.base.arrays import Array, Bools, Ints

ON_INVALID = ("idle", "raise")  # what a masked action can do


class Action(IntEnum):
    """The four things that the receiver can do in a slot.

    The members are integers, so `step` takes a member or its number. The number is twice "sample" plus "send
    an acknowledgement (ACK)". An action is masked where the battery cannot pay for its costliest outcome, or
    where the packet's state or the link's protocol rules it out.

    Attributes:
        IDLE: 0. Do nothing. It is always feasible.
        ACK: 1. Acknowledge a packet that was decoded in an earlier slot, which ends it. Only the "adaptive"
            protocol allows this.
        SAMPLE: 2. Try to receive a packet that is not yet decoded, and send no ACK. The "non_adaptive"
            protocol does not allow this.
        SAMPLE_ACK: 3. Try to receive such a packet, and acknowledge it at once if it decodes. The
            "no_feedback" protocol does not allow this.

    Example:
        >>> from ehrx_gym import Action
        >>> int(Action.SAMPLE), Action(3).name
        (2, 'SAMPLE_ACK')
    """

    IDLE = 0
    ACK = 1
    SAMPLE = 2
    SAMPLE_ACK = 3


SAMPLING = (Action.SAMPLE, Action.SAMPLE_ACK)  # the actions whose outcome depends on the channel


class Rules(NamedTuple):
    """The fields of a link that a slot's rules read."""

    protocol: str
    max_attempts: int
    sample_cost: int
    decode_cost: int
    feedback_cost: int


def rules_of(link: Any) -> Rules:
    """Those fields of this link."""
    return Rules(*(getattr(link, name) for name in Rules._fields))


class Event(NamedTuple):
    """What happened in a slot. The tables store it as one bit per field."""

    decoded: Array
    dropped: Array
    new_packet: Array
    acked: Array
    invalid_action: Array
    sampled: Array


def allowed(rules: Rules, battery: Ints, held: Bools) -> Bools:
    """Which actions are feasible, along a new last axis. `held` is i: the packet is decoded."""
    receive_cost = rules.sample_cost + rules.decode_cost
    masks = np.zeros((*battery.shape, len(Action)), dtype=bool)
    masks[..., Action.IDLE] = True
    if rules.protocol == "adaptive":
        masks[..., Action.ACK] = held & (battery >= rules.feedback_cost)
    if rules.protocol != "non_adaptive":
        masks[..., Action.SAMPLE] = ~held & (battery >= receive_cost)
    if rules.protocol != "no_feedback":
        masks[..., Action.SAMPLE_ACK] = ~held & (battery >= receive_cost + rules.feedback_cost)
    return masks


def least_batteries(rules: Rules) -> Ints:
    """The least battery at which each [decoded, action] is feasible, or the largest integer if at none."""
    parts = np.array([rules.sample_cost, rules.decode_cost, rules.feedback_cost], np.int64)
    costs = parts @ np.indices((2, 2, 2)).reshape(3, -1)  # every sum of them
    masks = allowed(rules, np.stack([costs, costs]), np.array([[False], [True]]))
    return np.asarray(np.where(masks, costs[:, None], np.iinfo(np.int64).max).min(axis=1))


def highest_feasible(masks: Array) -> Ints:
    """The myopic action for each mask."""
    return np.asarray((masks * np.arange(masks.shape[-1])).argmax(axis=-1))


def energy_spent(rules: Rules, event: Event) -> Ints:
    """The quanta that the events of a slot cost."""
    return np.asarray(
        event.sampled * rules.sample_cost
        + event.decoded * rules.decode_cost
        + event.acked * rules.feedback_cost
    )


def play(rules: Rules, battery: Ints, attempt: Ints, held: Bools) -> tuple[Event, tuple[Ints, Ints, Bools]]:
    """The events of a slot, and (b, k, i) after it but before the harvest. A masked action idles.

    The results broadcast to [action, channel is good, receiver].
    """
    action, good = np.arange(len(Action))[:, None, None], np.array([[False], [True]])
    valid = allowed(rules, battery, held).T[:, None].copy()
    sampled = valid & np.isin(action, SAMPLING)
    decoded = sampled & good
    have = held | decoded
    acked = valid & have & (action % 2 == Action.ACK)
    last = attempt == rules.max_attempts - 1
    event = Event(decoded, last & ~have, attempt == 0, acked, ~valid, sampled)
    ends = acked | last
    return event, (battery - energy_spent(rules, event), np.where(ends, 0, attempt + 1), have & ~ends)
