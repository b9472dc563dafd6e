import gzip
import pickle
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from ehrx_gym import Action, Link, evaluate, mdp, models, myopic, offline, optimal, score, uniform
from ehrx_gym.base import progress
from ehrx_gym.chains import slots
from ehrx_gym.offline import collecting, playing
from support import BEYOND, MARKOV, MODES, SAMPLES, random_policy, script

pytestmark = pytest.mark.filterwarnings("error")

QUEUE = models.queue(battery_capacity=4, queue_capacity=3)
BEST = mdp.solve(QUEUE).policy
BEHAVIOUR = offline.mix(QUEUE, BEST, 0.5)
ARRAYS = ("observations", "actions", "rewards", "next_observations", "masks", "next_masks")
ARRAYS += ("action_probabilities", "states", "next_states", "truncations")
LINKS = {"default": Link(), "markov": MARKOV, **BEYOND}


def everything(data):
    return [*(getattr(data, name) for name in ARRAYS), *data.metrics.values()]


def is_same(first, second):
    return all(np.array_equal(*pair) for pair in zip(everything(first), everything(second), strict=True))


@pytest.mark.parametrize("model", [QUEUE, mdp.Model.from_link(MARKOV)], ids=["one start", "several"])
@pytest.mark.parametrize("episode_slots", [None, 70])
def test_the_environment_repeats_the_data_from_its_seed_and_actions(model, episode_slots, monkeypatch):
    monkeypatch.setattr(playing, "_BLOCK", 32)
    policy = offline.mix(model, mdp.solve(model).policy, 0.5)
    data = offline.collect(model, policy, 300, seed=7, episode_slots=episode_slots)
    env = gym.make(
        "EHModel-v0", episode_slots or 300, model=model, observation="features", on_invalid="raise"
    )
    seen, info = env.reset(seed=7)
    for slot, action in enumerate(data.actions):
        assert np.array_equal(seen, data.observations[slot]) and np.array_equal(
            info["action_mask"], data.masks[slot]
        )
        seen, reward, _, truncated, info = env.step(action)
        assert np.array_equal(seen, data.next_observations[slot]) and reward == data.rewards[slot]
        assert np.array_equal(info["action_mask"], data.next_masks[slot])
        assert all(info[name] == each[slot] for name, each in data.metrics.items())
        assert data.truncations[slot] == (truncated or slot == 299)
        if truncated:
            seen, info = env.reset()
    assert len(data) == 300 and set(data.metrics) == set(model.metrics)


@pytest.mark.parametrize("slots", [63 * 9, 64 * 9 - 4, 205 * 9])
def test_episodes_are_whole_runs_from_the_start(slots, monkeypatch):
    monkeypatch.setattr(playing, "_BLOCK", 400)
    monkeypatch.setattr(playing, "_MOST_ABREAST", 100)
    data = offline.collect(QUEUE, BEHAVIOUR, slots, observation="state", episode_slots=9)
    assert {len(each) for each in everything(data)} == {slots}
    assert data.truncations.nonzero()[0].tolist() == [*range(8, slots - 1, 9), slots - 1]
    assert np.array_equal(data.states[1:], np.where(data.truncations, 0, data.next_states)[:-1])
    assert (QUEUE._tables.transitions[data.states * 4 + data.actions, data.next_states] > 0).all()
    assert np.array_equal(data.metrics["queue"], data.observations[:, 1])
    assert np.array_equal(data.action_probabilities, data.policy[data.states, data.actions])


@pytest.mark.parametrize(
    "model", [QUEUE, Link(battery_capacity=9, harvest=MARKOV.harvest)], ids=["queue", "link"]
)
@pytest.mark.parametrize("episode_slots", [None, 10])
def test_the_frequencies_are_the_exact_occupation(model, episode_slots):
    policy = BEHAVIOUR if model is QUEUE else random_policy(model, 0)
    data = offline.collect(model, policy, 200_000, seed=1, episode_slots=episode_slots)
    truth = mdp.evaluate(data.model, policy, horizon=episode_slots or len(data))
    pairs = (data.states * 4 + data.actions).reshape(50, -1)  # batches that are all but independent
    shares = np.array([np.bincount(each, minlength=truth.policy.size) for each in pairs]) / pairs.shape[1]
    expected, often = truth.occupation.ravel(), truth.occupation.ravel() > 5e-4
    errors = (shares.mean(axis=0) - expected)[often] / stats.sem(shares[:, often])
    assert often.sum() > 30 and np.abs(errors).max() < 4.5 and 0.6 < errors.std() < 1.4
    assert not shares[:, expected == 0].any()
    rewards = data.rewards.reshape(50, -1).mean(axis=1)
    assert rewards.mean() == pytest.approx(truth.reward, abs=4 * stats.sem(rewards))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_a_links_observations_and_masks_are_its_environments(link, mode):
    with warnings.catch_warnings(record=True, action="always") as genie_aided:
        data = offline.collect(link, uniform(link), 150, observation=mode)
    assert bool(genie_aided) == (link in (BEYOND["sampled"], BEYOND["all"]))
    env = gym.make("EHReceiverARQ-v0", link=link, observation=mode)
    for slot, number in enumerate(data.states):
        seen, info = env.reset(options={"state": data.model.states[number]})
        assert np.array_equal(seen, data.observations[slot]) and np.array_equal(
            info["action_mask"], data.masks[slot]
        )
    assert data.observations.dtype == env.observation_space.dtype and data.link == link
    assert np.array_equal(data.observations[1:], data.next_observations[:-1])


def test_a_links_data_has_the_links_own_exact_rates():
    policy = random_policy(MARKOV, 3)
    data, exact = offline.collect(MARKOV, policy, 100_000), evaluate(policy)
    for logged, mean in ((data.rewards, exact.reward(5.0)), (data.metrics["acked"], exact.ack_rate)):
        assert logged.mean() == pytest.approx(mean, abs=4 * stats.sem(logged.reshape(50, -1).mean(axis=1)))


def test_every_form_of_a_policy_and_of_a_link_gives_the_same_data(tmp_path):
    link = Link(battery_capacity=9)
    link.save(tmp_path / "link.toml")
    first = offline.collect(link, myopic(link), 200)
    forms = [
        (tmp_path / "link.toml", myopic(Link(battery_capacity=30))),
        ({"battery_capacity": 9}, first.policy.argmax(axis=1)),
        (link, myopic(link).probabilities),
        (link, score(lambda seen, mask: int(np.flatnonzero(mask)[-1]), link).policy),
        (first.model, score(myopic(link), first.model).policy),
        (first.model, lambda state: Action(myopic(link).probabilities[state].argmax())),
    ]
    assert all(is_same(first, offline.collect(*each, 200)) for each in forms)
    assert not any(is_same(first, offline.collect(link, myopic(link), 200, seed)) for seed in (1, None))


def test_a_masked_choice_is_logged_as_the_action_that_is_played():
    data = offline.collect(QUEUE, lambda state: {0: 0.25, 3: 0.75}, 200)
    assert not data.masks[:, 3].any() and not data.actions.any() and (data.action_probabilities == 1).all()


@pytest.mark.parametrize("episode_slots", [None, 1])
def test_one_state_and_one_action_will_do(episode_slots):
    data = offline.collect(mdp.Model.from_arrays([[[1]]], [[2]]), [0], 100, episode_slots=episode_slots)
    assert data.rewards.tolist() == [2] * 100 and data.coverage([0]) == (1, 1)


def test_a_mix_goes_from_the_policy_to_the_uniform_one():
    link, model = Link(), mdp.Model.from_link()
    ends = [mdp.evaluate(model, each(link)).policy for each in (myopic, uniform)]
    for epsilon in (0, 0.3, 1):
        expected = pytest.approx(np.average(ends, 0, [1 - epsilon, epsilon]))
        assert offline.mix(model, myopic(link), epsilon) == expected
        assert mdp.evaluate(model, offline.mix(link, myopic(link), epsilon)).policy == expected


def test_coverage_by_hand():
    """The action is the next state. The target goes to state 1 and stays, and is at (0, 1) only at first."""
    model = mdp.Model.from_arrays([[[1, 0], [1, 0]], [[0, 1], [0, 1]]], np.eye(2))
    mostly_0, target = [[0.9, 0.1]] * 2, [1, 1]
    assert offline.collect(model, mostly_0).coverage(target) == pytest.approx((1, 100))
    assert offline.collect(model, mostly_0).coverage(target, discount=0.1) == pytest.approx((1, 10))
    assert offline.collect(model, mostly_0, episode_slots=2).coverage(target) == pytest.approx((1, 100))
    assert offline.collect(model, [1, 0], episode_slots=4).coverage(target) == (0.25, np.inf)
    assert offline.collect(model, [1, 0]).coverage(target, discount=0.8) == pytest.approx((0.2, np.inf))


def test_the_largest_ratio_keeps_its_digits_where_a_chain_is_iterated(monkeypatch):
    """On a walk with a drift, the ratio is largest at the far end, which has 1e-44 of the logged slots."""
    monkeypatch.setattr(slots, "_FEW_STATES", 0)
    monkeypatch.setattr(slots.Experience, "iterates", lambda self, *_: not setattr(self, "budget", 1e9))
    moves = [np.eye(120)[(np.arange(120) + step).clip(0, 119)] for step in (-1, 1)]
    data = offline.collect(mdp.Model.from_arrays(moves, np.ones((120, 2))), [[0.7, 0.3]] * 120, 10)
    at_the_end = [up * (1 - up / (1 - up)) * (up / (1 - up)) ** 119 for up in (0.4, 0.3)]
    ratio = data.coverage([[0.6, 0.4]] * 120).largest_ratio
    assert ratio == pytest.approx(at_the_end[0] / at_the_end[1], rel=1e-9)


def test_more_data_covers_more():
    best, behaviour = optimal.best_reward(Link()).policy, uniform(Link())
    shares = [
        offline.collect(Link(), behaviour, slots).coverage(best).share for slots in (100, 3_000, 100_000)
    ]
    assert 0 < shares[0] < shares[1] < shares[2] <= 1


@pytest.mark.parametrize("estimator", ["importance_sampling", "doubly_robust"])
def test_the_guides_weighted_estimators_are_unbiased(estimator):
    estimate, behaviour = getattr(script("off_policy"), estimator), offline.mix(QUEUE, BEST, 0.3)
    batches = [offline.collect(QUEUE, behaviour, 60_000, seed, episode_slots=6) for seed in range(30)]
    found = [estimate(each, BEST, 0.9) for each in batches]
    truth, logged = (mdp.evaluate(QUEUE, each, discount=0.9, horizon=6).value for each in (BEST, behaviour))
    assert np.mean(found) == pytest.approx(truth, abs=3.5 * stats.sem(found))
    assert abs(logged - truth) > 10 * stats.sem(found)


def test_fitted_q_evaluation_nears_the_exact_value():
    data = offline.collect(QUEUE, BEHAVIOUR, 400_000, episode_slots=8)
    truth = mdp.evaluate(QUEUE, BEST, discount=0.9, horizon=8).value
    assert script("off_policy").fitted_q_evaluation(data, BEST, 0.9) == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("episode_slots", [None, 100])
def test_the_memory_that_is_asked_for_is_what_is_needed(episode_slots, monkeypatch):
    monkeypatch.setattr(playing, "_BLOCK", 1 << 10)
    tracemalloc.start()
    everything(offline.collect(QUEUE, BEHAVIOUR, 50_000, episode_slots=episode_slots))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(collecting, "_free_memory", lambda: int(1.05 * peak))
    assert len(offline.collect(QUEUE, BEHAVIOUR, 50_000, episode_slots=100)) == 50_000
    monkeypatch.setattr(collecting, "_free_memory", lambda: int(0.9 * peak))
    with pytest.raises(ValueError, match=r'50,000 slots would take .* at most 4\d,\d+ slots .*"index"'):
        offline.collect(QUEUE, BEHAVIOUR, 50_000, episode_slots=episode_slots)


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(collecting, "_CONTAINER_LIMITS", [limit := tmp_path / "memory.max"])
    limit.write_text("max\n")
    assert len(offline.collect(QUEUE, BEST, 10)) == 10
    limit.write_text("1000\n")
    with pytest.raises(ValueError, match="0.0 GB of memory is free"):
        offline.collect(QUEUE, BEST, 10)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"slots": 0}, "slots must be a whole number of at least 1"),
        ({"slots": 10**12}, "would take"),
        ({"episode_slots": 0}, "episode_slots must be a whole number of at least 1"),
        ({"seed": -1}, "seed must be"),
        ({"observation": "feature"}, "did you mean 'features'"),
        ({"behaviour": BEST[1:]}, "a policy of this model has the shape"),
        ({"model": "EHReceiverARQ-v0"}, "env.unwrapped.link"),
        ({"model": models.queue}, "expected an mdp.Model or a link"),
    ],
)
def test_a_bad_request_is_refused(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        offline.collect(**{"model": QUEUE, "behaviour": BEST} | keywords)


def test_collecting_reports_its_progress(monkeypatch):
    monkeypatch.setattr(playing, "_BLOCK", 100)
    reports = []
    with progress.watching(lambda *report: reports.append(report)):
        offline.collect(QUEUE, BEST, 250)
    assert reports == [("collecting slots", done, 250) for done in (0, 100, 200)]


def test_data_pickles_without_the_arrays_that_follow_from_it():
    data = offline.collect(Link(), uniform(Link()), 500, observation="index", episode_slots=50)
    size, arrays = len(pickle.dumps(data)), everything(data)
    assert len(pickle.dumps(data)) == size and is_same(data, pickle.loads(pickle.dumps(data))) and arrays
    with pytest.raises(ValueError, match="later release"):
        data.__setstate__(data.__getstate__() | {"version": 2})


def test_the_stored_sample_of_a_pickle_opens():
    for data, arrays in pickle.loads(gzip.decompress((SAMPLES / "data-v1.pickle.gz").read_bytes())):
        assert all(np.array_equal(*pair) for pair in zip(everything(data), arrays, strict=True))
        assert data.coverage(data.policy).largest_ratio == pytest.approx(1)
