"""A choice means the same in any letter case: in a file, a flag and a call."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ehrx_agents import load_policy
from ehrx_gym import ENV_ID, Link, MarkovChannel, Policy, Rician, myopic, optimal, traces


@pytest.mark.parametrize(
    "command",
    [
        "solve --protocol NON_ADAPTIVE",
        "solve --link rician.toml --channel RICIAN",
        "solve --link rician.toml --harq NONE",
        "solve --harq CHASE --method DINKELBACH",
        "solve --drop-penalty 3 --method LAGRANGIAN",
        "solve --bad-run 3 --csi CURRENT",
        "sweep PROTOCOL ADAPTIVE,NO_FEEDBACK --series HARQ=NONE,CHASE",
        "fit volts.csv --regimes 2 --quantity VOLTAGE --missing ZERO",
        "fit-channel volts.csv --threshold -0.5 --missing ZERO",
        "train Q-LEARNING --slots 500 --set Q-LEARNING.memory=2",
        "compare --agent NONE",
        "benchmark --task DEFAULT,CUSTOM --agent MODEL-BASED --slots 500 --seeds 1 --workers 1",
    ],
)
def test_a_command_gives_what_it_gives_in_lower_case(command, ehrx, undrawn):
    Link(channel=Rician(3, rate=1), harq="chase").save("rician.toml")
    Path("volts.csv").write_text("volts\n" + "-2\n-2\n1\nNaN\n3\n3\n" * 20)
    upper, lower = (ehrx(words, "--json").json | {"seconds": 0} for words in (command, command.lower()))
    assert upper == lower


def test_a_built_in_policy_gives_way_only_to_a_file_of_that_very_name(ehrx):
    assert ehrx("evaluate Optimal --json").json["gap_closed"] == pytest.approx(1)
    myopic(Link()).save("Optimal")
    assert ehrx("evaluate Optimal --json").json["gap_closed"] == pytest.approx(0)


def test_a_call_gives_what_it_gives_in_lower_case():
    assert Link("No_Feedback", harq="Chase") == Link("no_feedback", harq="chase")
    assert MarkovChannel.on_off(csi="Current") == MarkovChannel.on_off(csi="current")
    assert optimal.solve(Link(max_attempts=1), method="Dinkelbach").method == "dinkelbach"
    assert load_policy("Default", "PPO") == load_policy("default", "ppo")
    assert traces.fit_harvest([-2, 2, 1, 1], regimes=1, quantity="Voltage").quantity == "voltage"
    env = gym.make(ENV_ID, observation="Index", on_invalid="Raise")
    assert env.observation_space == gym.spaces.Discrete(128)
    assert myopic(Link()).predict([127, 126, 0], mode="Index")[0].shape == (3,)
    with pytest.raises(ValueError, match="is masked"):
        Policy(Link(), np.full((16, 4, 2, 4), 0.25), on_invalid="Raise")
    assert gym.make_vec(ENV_ID, 2, autoreset_mode="samestep").autoreset_mode.value == "SameStep"
