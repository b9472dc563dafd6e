"""Delay and overflow at a harvesting transmitter, for which each further packet in a slot costs more."""

from typing import NamedTuple

from ehrx_gym import mdp


class State(NamedTuple):
    battery: int
    queue: int
    channel: int  # 1 is good, and 0 is bad


def queue(
    *,
    battery_capacity: int = 12,
    queue_capacity: int = 8,
    max_packets: int = 3,
    arrival_rate: float = 0.35,
    arrival_amount: int = 2,
    harvest_rate: float = 0.4,
    harvest_amount: int = 3,
    switch_probability: float = 0.2,
    overflow_penalty: float = 20.0,
    max_states: int = 200_000,
) -> mdp.Model:
    """Make a harvesting transmitter with a queue of packets.

    The state is (battery, queue, channel), where the channel is 1 if it is good. The action is the number of
    packets to send. Sending n costs 2ⁿ − 1 quanta, and twice that on a bad channel. The metrics are `queue`,
    `sent`, `overflow` and `energy_spent`. By Little's law, the mean delay is the mean queue per packet sent.

    Args:
        battery_capacity: The most energy that the battery holds, in quanta.
        queue_capacity: The most packets that wait. Any further arrival overflows.
        max_packets: The most packets that one slot can carry.
        arrival_rate: The probability that packets arrive in a slot.
        arrival_amount: The packets that then arrive.
        harvest_rate: The probability of a harvest in a slot.
        harvest_amount: The energy of a harvest, in quanta.
        switch_probability: The probability that the channel changes its state after a slot.
        overflow_penalty: The reward that an overflowing packet loses, where a slot of waiting loses 1.
        max_states: As for `mdp.Model`.

    Returns:
        The model.

    Example:
        >>> from ehrx_gym import mdp, models
        >>> delay = mdp.solve(models.queue(), minimize="queue", per="sent", at_most={"overflow": 0.05})
        >>> round(delay.value, 3)
        3.168
    """

    def cost(state: State, packets: int) -> int:
        return ((1 << packets) - 1) * (1 if state.channel else 2)

    def feasible(state: State, packets: int) -> bool:
        return packets <= state.queue and cost(state, packets) <= state.battery

    def slot(state: State, packets: int, draw: mdp.Draw) -> tuple[State, dict[str, int]]:
        spent = cost(state, packets)
        battery = min(state.battery - spent + harvest_amount * draw.bernoulli(harvest_rate), battery_capacity)
        waiting = state.queue - packets + arrival_amount * draw.bernoulli(arrival_rate)
        overflow = max(waiting - queue_capacity, 0)
        channel = 1 - state.channel if draw.bernoulli(switch_probability) else state.channel
        metrics = {"queue": state.queue, "sent": packets, "overflow": overflow, "energy_spent": spent}
        return State(battery, waiting - overflow, channel), metrics

    reward = {"queue": -1, "overflow": -overflow_penalty}
    return mdp.Model(slot, State(0, 0, 1), range(max_packets + 1), reward, feasible, max_states=max_states)
