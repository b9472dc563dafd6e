"""The receiver of Mao, Zhang and Letaief (2016), with lost acknowledgements, a cost of waking, and pauses."""

from typing import NamedTuple

from ehrx_gym import Action, Link, mdp

RAYLEIGH = Link().decode_probability


class State(NamedTuple):
    battery: int
    attempt: int  # from 0; `max_attempts` while the transmitter has no packet
    decoded: bool
    awake: bool


def receiver(
    *,
    ack_loss: float = 0.0,
    wake_cost: int = 0,
    arrival_rate: float = 1.0,
    battery_capacity: int = 15,
    max_attempts: int = 4,
    sample_cost: int = 3,
    decode_cost: int = 3,
    feedback_cost: int = 1,
    harvest_rate: float = 0.6,
    harvest_amount: int = 6,
    decode_probability: float = RAYLEIGH,
    drop_penalty: float = 5.0,
    max_states: int = 200_000,
) -> mdp.Model:
    """Make the energy-harvesting receiver with three more effects. At its defaults it is the default `Link`.

    The state is (battery, attempt, decoded, awake), and the actions are those of `Action`. While there is no
    packet, `attempt` is `max_attempts` and the receiver can only idle. The metrics are `decoded`, `dropped`,
    `new_packet`, `acked` and `energy_spent`. All energies are in quanta.

    Args:
        ack_loss: The probability that an acknowledgement (ACK) is lost. The transmitter then repeats the
            packet, and the receiver can send the ACK again.
        wake_cost: The extra cost of any other action after an idle slot. If it is 0, `awake` is always true.
        arrival_rate: The probability that a packet arrives in a slot after which the transmitter has none.
        battery_capacity: The most energy that the battery holds.
        max_attempts: The transmissions that a packet gets.
        sample_cost: The cost of listening for one slot.
        decode_cost: The further cost of a decode.
        feedback_cost: The cost of an ACK.
        harvest_rate: The probability of a harvest in a slot.
        harvest_amount: The energy of a harvest.
        decode_probability: The probability that a sample decodes.
        drop_penalty: The reward that a drop loses, where a decode earns 1.
        max_states: As for `mdp.Model`.

    Returns:
        The model.

    Example:
        >>> from ehrx_gym import mdp, models
        >>> [round(mdp.solve(models.receiver(ack_loss=loss)).value, 4) for loss in (0.0, 0.2)]
        [0.3412, 0.3276]
    """

    def cost(state: State, action: Action, decodes: bool) -> int:
        acks = action is Action.ACK or (action is Action.SAMPLE_ACK and decodes)
        wakes = action is not Action.IDLE and not state.awake
        spent = (action >= Action.SAMPLE) * sample_cost + decodes * decode_cost
        return spent + acks * feedback_cost + wakes * wake_cost

    def feasible(state: State, action: Action) -> bool:
        if action is Action.IDLE:
            return True
        fits = state.attempt < max_attempts and state.decoded == (action is Action.ACK)
        return fits and cost(state, action, not state.decoded) <= state.battery

    def slot(state: State, action: Action, draw: mdp.Draw) -> tuple[State, dict[str, int]]:
        decodes = action >= Action.SAMPLE and draw.bernoulli(decode_probability)
        acked = action is Action.ACK or (action is Action.SAMPLE_ACK and decodes)
        held, spent = state.decoded or decodes, cost(state, action, decodes)
        ends = (acked and not draw.bernoulli(ack_loss)) or state.attempt >= max_attempts - 1
        attempt = state.attempt + 1
        if ends:
            attempt = 0 if draw.bernoulli(arrival_rate) else max_attempts
        battery = min(state.battery - spent + harvest_amount * draw.bernoulli(harvest_rate), battery_capacity)
        return State(battery, attempt, held and not ends, action is not Action.IDLE or wake_cost == 0), {
            "decoded": decodes,
            "dropped": state.attempt == max_attempts - 1 and not held,
            "new_packet": state.attempt == 0,
            "acked": acked,
            "energy_spent": spent,
        }

    reward = {"decoded": 1, "dropped": -drop_penalty}
    return mdp.Model(slot, State(0, 0, False, True), list(Action), reward, feasible, max_states=max_states)
