"""How fresh can a harvesting sensor keep its reports, on a channel that is good or bad for a while?"""

from typing import NamedTuple

from ehrx_gym import mdp


class State(NamedTuple):
    battery: int
    age: int
    channel: int  # 1 is good, and 0 is bad


def age_of_information(
    *,
    battery_capacity: int = 8,
    max_age: int = 30,
    max_energy: int = 2,
    harvest_rate: float = 0.3,
    good_success: float = 0.8,
    bad_success: float = 0.3,
    switch_probability: float = 0.1,
    max_states: int = 200_000,
) -> mdp.Model:
    """Make a harvesting sensor that should keep the age of its latest delivered report low.

    The state is (battery, age, channel), where the channel is 1 if it is good. The action is the energy to
    spend on a fresh report, in quanta, and 0 waits. Each quantum is an independent try. The metrics are
    `age`, `delivered` and `energy_spent`, and the reward is minus the age.

    Args:
        battery_capacity: The most energy that the battery holds.
        max_age: The age, in slots, at which counting stops.
        max_energy: The most energy of one report.
        harvest_rate: The probability that one quantum arrives in a slot.
        good_success: The probability that one quantum delivers the report on a good channel.
        bad_success: The same on a bad channel.
        switch_probability: The probability that the channel changes its state after a slot.
        max_states: As for `mdp.Model`.

    Returns:
        The model.

    Example:
        >>> from ehrx_gym import mdp, models
        >>> round(mdp.solve(models.age_of_information()).means["age"], 3)
        4.342
    """

    def feasible(state: State, energy: int) -> bool:
        return energy <= state.battery

    def slot(state: State, energy: int, draw: mdp.Draw) -> tuple[State, dict[str, int]]:
        failure = 1 - (good_success if state.channel else bad_success)
        delivered = energy > 0 and draw.bernoulli(1 - failure**energy)
        battery = min(state.battery - energy + draw.bernoulli(harvest_rate), battery_capacity)
        age = 1 if delivered else min(state.age + 1, max_age)
        channel = 1 - state.channel if draw.bernoulli(switch_probability) else state.channel
        metrics = {"age": state.age, "delivered": delivered, "energy_spent": energy}
        return State(battery, age, channel), metrics

    actions = range(max_energy + 1)
    return mdp.Model(slot, State(0, 1, 1), actions, {"age": -1}, feasible, max_states=max_states)
