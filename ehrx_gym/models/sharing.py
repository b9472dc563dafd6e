"""Which of two harvesting sensors may send on the channel that they share?"""

from typing import NamedTuple

from ehrx_gym import mdp


class State(NamedTuple):
    first_battery: int
    second_battery: int
    first_age: int
    second_age: int


def shared_channel(
    *,
    battery_capacity: int = 3,
    max_age: int = 10,
    first_rate: float = 0.3,
    second_rate: float = 0.5,
    first_success: float = 0.9,
    second_success: float = 0.6,
    max_states: int = 200_000,
) -> mdp.Model:
    """Make two harvesting sensors, of which at most one can send a report in a slot.

    The state is (first_battery, second_battery, first_age, second_age), where an age is that of the sensor's
    latest delivered report. The actions are "nobody", "first" and "second", and a report costs one quantum.
    The metrics are `first_age`, `second_age` and `sent`, and the reward is minus the sum of the ages.

    Args:
        battery_capacity: The most energy that each battery holds, in quanta.
        max_age: The age, in slots, at which counting stops.
        first_rate: The probability that the first sensor harvests one quantum in a slot.
        second_rate: The same for the second, independently.
        first_success: The probability that a report of the first sensor is delivered.
        second_success: The same for the second.
        max_states: As for `mdp.Model`.

    Returns:
        The model.

    Example:
        >>> from ehrx_gym import mdp, models
        >>> best = mdp.solve(models.shared_channel(), minimize="first_age", at_most={"second_age": 4})
        >>> round(best.value, 3)
        2.747
    """

    def feasible(state: State, sender: str) -> bool:
        return sender == "nobody" or (state.first_battery if sender == "first" else state.second_battery) > 0

    def sensor(battery: int, age: int, sends: bool, rate: float, success: float, draw: mdp.Draw) -> list[int]:
        age = 1 if sends and draw.bernoulli(success) else min(age + 1, max_age)
        return [min(battery - sends + draw.bernoulli(rate), battery_capacity), age]

    def slot(state: State, sender: str, draw: mdp.Draw) -> tuple[State, dict[str, int]]:
        one = sensor(state.first_battery, state.first_age, sender == "first", first_rate, first_success, draw)
        two = sensor(
            state.second_battery, state.second_age, sender == "second", second_rate, second_success, draw
        )
        metrics = {"first_age": state.first_age, "second_age": state.second_age, "sent": sender != "nobody"}
        return State(one[0], two[0], one[1], two[1]), metrics

    actions, reward = ["nobody", "first", "second"], {"first_age": -1, "second_age": -1}
    return mdp.Model(slot, State(0, 0, 1, 1), actions, reward, feasible, max_states=max_states)
