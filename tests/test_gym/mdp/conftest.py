from typing import NamedTuple

import pytest

from ehrx_gym import mdp


@pytest.fixture(scope="session")
def sensor():
    """A model whose slot and class of states no other process could import."""

    class State(NamedTuple):
        battery: int
        age: int

    def slot(state, action, draw):
        sent = action == "send"
        delivered = sent and draw.bernoulli(0.7)
        battery = min(state.battery - sent + draw.choice({0: 0.7, 1: 0.2, 2: 0.1}), 4)
        return State(battery, 1 if delivered else min(state.age + 1, 12)), {"age": state.age, "sent": sent}

    return mdp.Model(
        slot,
        State(0, 1),
        ["wait", "send"],
        {"age": -1},
        lambda state, action: action == "wait" or state[0] > 0,
    )
