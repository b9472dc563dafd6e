import sys

import gymnasium as gym
import minari
import numpy as np
import pytest
from scipy import stats

from ehrx_gym import Link, mdp, models, myopic, offline, uniform
from ehrx_gym.base import progress
from support import BEYOND, MARKOV, MODES, SAMPLES

pytestmark = pytest.mark.filterwarnings("error")

QUEUE = models.queue(battery_capacity=4, queue_capacity=3)
BEHAVIOUR = offline.mix(QUEUE, lambda state: 0, 0.7)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "jax", None)
    return tmp_path


def assert_equal(dataset, data):
    def joined(read):
        return np.concatenate([read(episode) for episode in episodes])

    episodes = list(dataset)
    pairs = [
        (data.observations, joined(lambda each: each.observations[:-1])),
        (data.next_observations, joined(lambda each: each.observations[1:])),
        (data.actions, joined(lambda each: each.actions)),
        (data.rewards, joined(lambda each: each.rewards)),
        (data.truncations, joined(lambda each: each.truncations)),
        (data.masks.astype(np.int8), joined(lambda each: each.infos["action_mask"][:-1])),
        (data.next_masks.astype(np.int8), joined(lambda each: each.infos["action_mask"][1:])),
        (data.states, joined(lambda each: each.infos["state_number"][:-1])),
        (data.action_probabilities, joined(lambda each: each.infos["action_probability"][1:])),
        *((ours, joined(lambda each, key=key: each.infos[key][1:])) for key, ours in data.metrics.items()),
    ]
    assert all(ours.dtype == theirs.dtype and np.array_equal(ours, theirs) for ours, theirs in pairs)
    assert not joined(lambda each: each.terminations).any() and dataset.total_steps == len(data)
    assert all(seen in dataset.observation_space for seen in episodes[0].observations)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("task", "policy", "episode_slots"), [(QUEUE, BEHAVIOUR, 25), (MARKOV, uniform(MARKOV), None)]
)
def test_minari_loads_back_what_was_collected(task, policy, episode_slots, mode):
    data = offline.collect(task, policy, 100, observation=mode, episode_slots=episode_slots)
    returned = data.to_minari("ehrx/tests/mine-v0", description="<b>=1</b>", author="A. Lab")
    assert_equal(dataset := minari.load_dataset("ehrx/tests/mine-v0"), data)
    assert list(minari.list_local_datasets()) == [returned.id] and len(returned) == data.truncations.sum()
    assert (dataset.storage.metadata["description"], dataset.storage.metadata["author"]) == (
        "<b>=1</b>",
        {"A. Lab"},
    )


@pytest.mark.parametrize("link", [MARKOV, BEYOND["current"], BEYOND["harq"], BEYOND["harq and spells"]])
def test_a_links_environment_is_recovered(link):
    offline.collect(link, myopic(link), 30, observation="index", episode_slots=30).to_minari("mine-v1")
    env = (dataset := minari.load_dataset("mine-v1")).recover_environment()
    assert env.unwrapped.link == link and env.spec.max_episode_steps == 30
    assert (
        env.observation_space == dataset.observation_space == gym.spaces.Discrete(np.prod(link.state_shape))
    )


def test_a_models_environment_is_recovered_with_the_model():
    dataset = offline.collect(QUEUE, BEHAVIOUR, 30, episode_slots=30).to_minari("mine-v0")
    with pytest.raises(TypeError, match=r"recover_environment\(model="):
        dataset.recover_environment()
    env = dataset.recover_environment(model=QUEUE)
    assert env.observation_space == dataset.observation_space and env.spec.max_episode_steps == 30


def test_the_reference_scores_are_the_mean_returns_in_the_recovered_environment():
    dataset = offline.collect(Link(), myopic(Link()), 20, observation="state", episode_slots=20).to_minari(
        "mine-v0"
    )
    envs, model = gym.make_vec(dataset.env_spec, 20_000), mdp.Model.from_link()
    rows = np.zeros(Link().state_shape, int)
    rows[tuple(np.array(model.states).T)] = range(len(model.states))
    rng, best = np.random.default_rng(0), mdp.solve(model).policy
    for level, policy in enumerate([offline.mix(model, best, 1), best]):
        seen, returns = envs.reset(seed=level)[0], 0
        for _ in range(20):
            actions = (policy[rows[tuple(seen.T)]].cumsum(axis=1) > rng.random((20_000, 1))).argmax(axis=1)
            seen, rewards, *_ = envs.step(actions)
            returns += rewards
        scores = minari.get_normalized_score(dataset, returns)
        assert scores.mean() == pytest.approx(level, abs=4 * stats.sem(scores)) and stats.sem(scores) < 0.02
        exact = mdp.evaluate(model, policy, horizon=20).value
        assert minari.get_normalized_score(dataset, exact) == pytest.approx(level, abs=1e-12)


def test_reference_scores_without_a_gap_are_warned_of():
    with pytest.warns(RuntimeWarning, match="normalised scores will mean nothing"):
        offline.collect(QUEUE, BEHAVIOUR, 2, episode_slots=1).to_minari("mine-v0")


def test_a_short_last_episode_is_kept_and_warned_of():
    data = offline.collect(QUEUE, BEHAVIOUR, 50, episode_slots=20)
    with pytest.warns(RuntimeWarning, match="last episode has 10 slots, but the reference scores are for 20"):
        assert_equal(data.to_minari("mine-v0"), data)


def test_an_id_that_exists_is_not_overwritten():
    (data := offline.collect(QUEUE, BEHAVIOUR, 20)).to_minari("ehrx/mine-v0")
    with pytest.raises(ValueError, match="exists already .* another name or version"):
        offline.collect(QUEUE, BEHAVIOUR, 30).to_minari("ehrx/mine-v0")
    assert_equal(minari.load_dataset("ehrx/mine-v0"), data)


@pytest.mark.parametrize(
    "name", ["mine", "../mine-v0", "/abs/mine-v0", "a/mine-v0", "ab//cd/e-v0", "data/e-v0", 3]
)
def test_a_bad_id_makes_no_file(name, folder):
    with pytest.raises(ValueError, match='id has the form of "ehrx/mine-v0"'):
        offline.collect(QUEUE, BEHAVIOUR, 20).to_minari(name)
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    ("metric", "keywords", "message"),
    [
        ("bits/joule", {}, "'bits/joule' cannot be a key"),
        ("state_number", {}, "cannot be a key"),
        ("regret", {}, "would clash"),
        ("fine", {"autor": "me"}, "did you mean 'author'"),
        ("fine", {"description": 3}, "description must be a text"),
    ],
)
def test_what_minari_cannot_hold_makes_no_file(metric, keywords, message, folder):
    model = mdp.Model.from_arrays([[[1]]], [[1]], metrics={metric: [[1]]})
    with pytest.raises(ValueError, match=message):
        offline.collect(model, [0], 5).to_minari("ehrx/mine-v0", **keywords)
    assert not list(folder.iterdir())


def test_the_folder_may_be_a_relative_path(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MINARI_DATASETS_PATH", "sets")
    data = offline.collect(QUEUE, BEHAVIOUR, 20)
    assert_equal(data.to_minari("ehrx/mine-v0"), data)


def test_an_interrupted_write_leaves_nothing(folder):
    def interrupt(what, done, total):
        if what == "writing episodes" and done == 1:
            raise KeyboardInterrupt

    data = offline.collect(QUEUE, BEHAVIOUR, 40, episode_slots=20)
    with progress.watching(interrupt), pytest.raises(KeyboardInterrupt):
        data.to_minari("ehrx/mine-v0")
    assert not list(folder.iterdir())
    assert_equal(data.to_minari("ehrx/mine-v0"), data)


@pytest.mark.parametrize("missing", ["minari", "h5py"])
def test_without_the_extra_the_error_says_what_to_install(missing, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delitem(sys.modules, "ehrx_gym.offline.minari_writer", raising=False)
    monkeypatch.delattr(offline, "minari_writer", raising=False)
    with pytest.raises(ModuleNotFoundError, match='offline extra .* pip install "h5py.*"minari'):
        offline.collect(QUEUE, BEHAVIOUR, 20).to_minari("mine-v0")


def test_the_stored_sample_opens_with_its_environment(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(SAMPLES / "minari-v1"))
    dataset = minari.load_dataset("link-v0")
    assert dataset.recover_environment().unwrapped.link == MARKOV
    assert dataset.storage.metadata["ehrx_format_version"] == 1
    assert_equal(dataset, offline.collect(MARKOV, uniform(MARKOV), 20, observation="state"))
