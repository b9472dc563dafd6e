"""Both ends of a link harvest, and more transmit energy decodes more often."""

import math
from typing import NamedTuple

from ehrx_gym import mdp


class State(NamedTuple):
    transmitter: int  # its battery
    receiver: int
    attempt: int


def dual_harvest(
    *,
    battery_capacity: int = 10,
    max_attempts: int = 4,
    max_power: int = 3,
    listen_cost: int = 2,
    transmitter_rate: float = 0.35,
    receiver_rate: float = 0.4,
    harvest_amount: int = 3,
    gain_threshold: float = 1.0,
    drop_penalty: float = 5.0,
    max_states: int = 200_000,
) -> mdp.Model:
    """Make a link on which the transmitter and the receiver both live on harvested energy.

    The state is the two batteries and the packet's attempt, named (transmitter, receiver, attempt). The
    action is the energy to transmit with, and 0 lets the attempt pass. Any other needs a receiver that can
    pay to listen. The metrics are `decoded`, `dropped`, `new_packet` and `power`. All energies are in quanta.

    Args:
        battery_capacity: The most energy that each battery holds.
        max_attempts: The slots that a packet gets before it is dropped.
        max_power: The most energy of one transmission.
        listen_cost: The receiver's cost of one transmission.
        transmitter_rate: The probability of a harvest at the transmitter in a slot.
        receiver_rate: The same at the receiver, independently.
        harvest_amount: The energy of a harvest.
        gain_threshold: The least product of power and Rayleigh power gain that decodes. So a transmission
            decodes with probability exp(−gain_threshold / power).
        drop_penalty: The reward that a drop loses, where a decode earns 1.
        max_states: As for `mdp.Model`.

    Returns:
        The model.

    Example:
        >>> from ehrx_gym import mdp, models
        >>> least_pdp = mdp.solve(models.dual_harvest(), minimize="dropped", per="new_packet")
        >>> round(least_pdp.value, 4)
        0.1367
    """

    def feasible(state: State, power: int) -> bool:
        return power == 0 or (power <= state.transmitter and listen_cost <= state.receiver)

    def slot(state: State, power: int, draw: mdp.Draw) -> tuple[State, dict[str, int]]:
        decoded = power > 0 and draw.bernoulli(math.exp(-gain_threshold / power))
        dropped = not decoded and state.attempt == max_attempts - 1
        transmitter = state.transmitter - power + harvest_amount * draw.bernoulli(transmitter_rate)
        receiver = state.receiver - listen_cost * (power > 0) + harvest_amount * draw.bernoulli(receiver_rate)
        attempt = 0 if decoded or dropped else state.attempt + 1
        following = State(min(transmitter, battery_capacity), min(receiver, battery_capacity), attempt)
        metrics = {"decoded": decoded, "dropped": dropped, "new_packet": state.attempt == 0, "power": power}
        return following, metrics

    reward = {"decoded": 1, "dropped": -drop_penalty}
    return mdp.Model(slot, State(0, 0, 0), range(max_power + 1), reward, feasible, max_states=max_states)
