import os

import gymnasium as gym
import numpy as np
import pytest
import torch

from ehrx_gym import ENV_ID, Action, Link, Policy, evaluate, myopic, optimal, uniform
from ehrx_gym.wrappers import MaskInObservation
from support import MARKOV, MODES, SAMPLES, random_policy


def test_myopic_takes_the_highest_feasible_action():
    states = [(5, 0, 0), (6, 0, 0), (7, 3, 0), (1, 1, 1), (0, 1, 1)]
    assert myopic(Link()).predict(np.array(states))[0].tolist() == [0, 2, 3, 1, 0]


@pytest.mark.parametrize("link", [Link(), MARKOV, Link(battery_capacity=333), Link("adaptive", 1, 1, 0, 0)])
@pytest.mark.parametrize("mode", MODES)
def test_predict_and_from_callable_invert_each_other(link, mode):
    policy = random_policy(link, 0, deterministic=True)
    assert Policy.from_callable(link, policy.predict, observation=mode) == policy


def test_predict_draws_where_the_policy_randomises():
    policy = random_policy(Link(), 1)
    policy.seed(0)
    actions, state = policy.predict(np.tile([15, 1, 0], (40_000, 1)))
    assert state is None
    assert np.bincount(actions) / 40_000 == pytest.approx(policy.probabilities[15, 1, 0], abs=0.01)
    assert not (actions == Action.ACK).any()
    assert policy.predict([15, 1, 0], deterministic=True)[0] == policy.probabilities[15, 1, 0].argmax()


def test_predict_reads_dict_observations_and_three_indices():
    observation, _ = MaskInObservation(gym.make(ENV_ID), "tianshou").reset(options={"state": (6, 0, 0)})
    assert myopic(Link()).predict(observation)[0] == Action.SAMPLE
    assert myopic(Link()).predict([0, 48, 120], mode="index")[0].tolist() == [0, 2, 3]


@pytest.mark.parametrize("link", [Link(), MARKOV, Link(battery_capacity=18)])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("preset", [None, "gymnasium", "tianshou", "rllib"])
def test_predict_reads_flattened_observations(link, mode, preset):
    env, policy = gym.make(ENV_ID, link=link, observation=mode), random_policy(link, 0, deterministic=True)
    env = gym.wrappers.FlattenObservation(MaskInObservation(env, preset) if preset else env)
    states = list(np.ndindex(link.state_shape))[::7]
    flat = [env.reset(options={"state": state})[0] for state in states]
    expected = [policy.probabilities[state].argmax() for state in states]
    assert (
        [policy.predict(each)[0].item() for each in flat]
        == policy.predict(np.array(flat))[0].tolist()
        == expected
    )


def test_predict_names_the_way_out_for_three_indices_and_refuses_rescaled_features():
    with pytest.raises(ValueError, match='indices of 3 environments, pass mode="index"'):
        myopic(Link()).predict(np.array([0, 48, 120]))
    features, _ = gym.make(ENV_ID, observation="features").reset(options={"state": (9, 1, 0)})
    with pytest.raises(ValueError, match="not a state of this link"):
        myopic(Link()).predict(2 * features - 0.5)


@pytest.mark.parametrize("policy", [uniform(Link()), optimal.solve(Link(), 0.38).policy])
def test_from_callable_warns_of_an_agent_that_samples(policy):
    policy.seed(0)
    with pytest.warns(RuntimeWarning, match="return its four probabilities"):
        Policy.from_callable(Link(), policy.predict)


@pytest.mark.filterwarnings("error")
def test_from_callable_takes_tensors_that_numpy_cannot_read():
    class Remote(torch.Tensor):  # as a tensor on a GPU behaves
        def __array__(self, *_, **__):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")

    expected = Policy.from_callable(Link(), lambda _: [0.5, 0, 0, 0.5])
    halves = torch.tensor([0.5, 0, 0, 0.5], requires_grad=True)
    for answer in (halves, halves.as_subclass(Remote), halves.bfloat16(), list(halves.as_subclass(Remote))):
        assert Policy.from_callable(Link(), lambda _, answer=answer: answer) == expected
    assert myopic(Link()).predict(torch.tensor([6, 0, 0]).as_subclass(Remote))[0] == Action.SAMPLE


@pytest.mark.parametrize("observation", [(16, 0, 0), (-1, 0, 0), (1.5, 0, 0), 128, "x", np.zeros((2, 5))])
def test_predict_refuses_what_is_no_state(observation):
    with pytest.raises(ValueError, match="not a state of this link"):
        myopic(Link()).predict(observation)


def test_from_callable_takes_probabilities_masks_and_masked_actions():
    assert Policy.from_callable(Link(), lambda _, mask: mask / mask.sum(), with_mask=True) == uniform(Link())
    always = Policy.from_callable(Link(), lambda _: Action.SAMPLE_ACK)
    assert evaluate(always).pdp == pytest.approx(evaluate(myopic(Link("non_adaptive"))).pdp)
    with pytest.raises(ValueError, match="returned 7"):
        Policy.from_callable(Link(), lambda _: 7)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.ones((16, 4, 4)), r"shape \(16, 4, 2, 4\)"),
        (np.full((16, 4, 2, 4), 0.3), "sum to 1"),
        (np.full((16, 4, 2, 4), np.nan), "nan"),
        (np.full((16, 4, 2, 4), 0.25), r"ACK is masked in state \(0, 0, 0\)"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        Policy(Link(), table)


@pytest.mark.parametrize("link", [Link(), MARKOV])
def test_file_round_trip_changes_no_bit(link, tmp_path):
    policy = random_policy(link, 2)
    policy.save(tmp_path / "policy.json")
    assert Policy.load(tmp_path / "policy.json", link) == policy


def test_version_1_policy_files_load():
    assert evaluate(Policy.load(SAMPLES / "policy-v1.json")).pdp == pytest.approx(0.02619439747, rel=1e-8)
    assert Policy.load(SAMPLES / "policy-v1-markov.json") == myopic(Link.load(SAMPLES / "link-v1.toml"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_resaved_policy_file_reads_the_same(encoding, tmp_path):
    text = (SAMPLES / "policy-v1.json").read_text().upper().replace(",", ",\r\n")
    (tmp_path / "policy.json").write_bytes(text.encode(encoding))
    assert Policy.load(tmp_path / "policy.json") == Policy.load(SAMPLES / "policy-v1.json")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:900], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: "[1]", "ehrx-policy"),
        (lambda text: text.replace('"version":1', '"version":9'), "upgrade"),
        (lambda text: text.replace("[1,0,0,0]", "[1,0,0]", 1), "array of numbers"),
        (lambda text: text.replace('"probabilities"', '"table"'), 'no "probabilities"'),
    ],
)
def test_damaged_files_are_explained(damage, message, tmp_path):
    (tmp_path / "policy.json").write_text(damage((SAMPLES / "policy-v1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        Policy.load(tmp_path / "policy.json")


def test_a_policy_for_another_link_is_refused():
    with pytest.raises(ValueError, match="another link .it differs in feedback_cost"):
        Policy.load(SAMPLES / "policy-v1.json", Link(feedback_cost=2))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    myopic(Link()).save(tmp_path / "policy.json")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="policy.json"):
        uniform(Link()).save(tmp_path / "policy.json")
    assert [path.name for path in tmp_path.iterdir()] == ["policy.json"]
    assert Policy.load(tmp_path / "policy.json") == myopic(Link())
