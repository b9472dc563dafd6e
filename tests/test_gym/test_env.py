import copy
import inspect
import pickle
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence

import ehrx_gym
from ehrx_gym import ENV_ID, Action, Link, ReceiverEnv, ReceiverVectorEnv, Rician, evaluate
from ehrx_gym.stepping.options import Setup
from support import MARKOV, MODES, PROTOCOLS, python, random_link, random_policy


def started(seed=0, state=None, **keywords):
    env = gym.make(ENV_ID, **keywords)
    env.reset(seed=seed, options=state and {"state": state})
    return env


def rollout(env, steps=40):
    return [env.step(step * 7 % 4) for step in range(steps)]


def harvests(env, steps):
    return [info["energy_harvested"] for *_, info in rollout(env, steps)]


def test_the_version_is_a_literal_that_a_build_can_read_without_importing():
    assert f'\n__version__ = "{ehrx_gym.__version__}"\n' in Path(ehrx_gym.__file__).read_text()
    assert "__version__" not in ehrx_gym.__all__


@pytest.mark.parametrize(("kind", "make"), [(ReceiverEnv, gym.make), (ReceiverVectorEnv, gym.make_vec)])
def test_the_environments_are_public_and_show_every_keyword_with_its_default(kind, make):
    assert kind.__name__ in ehrx_gym.__all__ and type(make(ENV_ID).unwrapped) is kind
    shown, shared = (
        {name: each.default for name, each in inspect.signature(cls).parameters.items()}
        for cls in (kind, Setup)
    )
    assert shared.items() <= shown.items()


def test_a_time_limit_given_to_the_class_is_sent_to_gym_make():
    with pytest.raises(TypeError, match="unknown keyword 'max_episode_steps'; give it to gym.make"):
        ReceiverEnv(max_episode_steps=5)


@pytest.mark.parametrize("link", [*map(Link, PROTOCOLS), MARKOV])
@pytest.mark.parametrize("mode", MODES)
def test_gymnasium_checker_has_no_warning(link, mode):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(ENV_ID, link=link, observation=mode).unwrapped)


@pytest.mark.parametrize("seed", range(30))
def test_energy_is_conserved_and_every_packet_ends_decoded_or_dropped(seed):
    link = random_link(seed)
    env = gym.make(ENV_ID, link=link, drop_penalty=2.5)
    env.action_space.seed(seed)
    (before, info), endings = env.reset(seed=seed), 0
    for _ in range(400):
        action, mask = env.action_space.sample(), info["action_mask"]
        after, reward, terminated, _, info = env.step(action)
        assert info["energy_spent"] <= before[0]
        assert after[0] == min(
            before[0] - info["energy_spent"] + info["energy_harvested"], link.battery_capacity
        )
        assert info["invalid_action"] == (not mask[action]) and info["new_packet"] == (before[1] == 0)
        assert info["action_mask"].any() and (info["action_mask"] == env.unwrapped.action_masks()).all()
        assert reward == info["decoded"] - 2.5 * info["dropped"] and info["cost"] == info["dropped"]
        assert not terminated
        endings += info["decoded"] + info["dropped"]
        if after[1] == 0:
            assert endings == 1
            endings = 0
        before = after


@pytest.mark.slow
@pytest.mark.parametrize("link", [Link(), Link("non_adaptive"), MARKOV])
def test_a_long_run_agrees_with_evaluate(link):
    policy = random_policy(link, 0)
    sums = policy.probabilities.reshape(-1, 4).cumsum(axis=1).tolist()
    env = gym.make(ENV_ID, link=link, observation="index", on_invalid="raise", max_episode_steps=-1)
    state, _ = env.reset(seed=1)
    names, counts = ("decoded", "dropped", "acked", "energy_spent"), []
    for draw in np.random.default_rng(2).random(200_000).tolist():
        state, *_, info = env.step(sum(edge <= draw for edge in sums[state][:3]))
        counts.append([info[name] for name in names])
    batches = np.array(counts, float).reshape(100, -1, 4).mean(axis=1)
    exact = evaluate(policy)
    expected = [exact.throughput, exact.drop_rate, exact.ack_rate, exact.energy_spent]
    assert (abs(batches.mean(axis=0) - expected) < 4 * batches.std(axis=0) / 10).all()


def test_the_first_slot_holds_the_first_harvest():
    env = gym.make(ENV_ID, harvest={2: 0.25, 99: 0.75})
    firsts = np.array([env.reset(seed=seed)[0] for seed in range(800)])
    assert set(map(tuple, firsts.tolist())) == {(2, 0, 0), (15, 0, 0)}
    assert (firsts[:, 0] == 2).mean() == pytest.approx(0.25, abs=0.05)


def test_the_observed_regime_is_that_of_the_latest_harvest_and_starts_stationary():
    env = gym.make(ENV_ID, harvest={"transition": [[0.9, 0.1], [0.3, 0.7]], "regimes": [{1: 1}, {5: 1}]})
    firsts = np.array([env.reset(seed=seed)[0] for seed in range(800)])
    assert (firsts[:, 0] == 1 + 4 * firsts[:, 3]).all()
    assert firsts[:, 3].mean() == pytest.approx(0.25, abs=0.05)
    assert all(info["energy_harvested"] == 1 + 4 * state[3] for state, *_, info in rollout(env, 700))


def test_a_chosen_regime_governs_the_next_harvest():
    harvest = {"transition": [[0, 1], [1, 0]], "regimes": [{1: 1}, {5: 1}]}
    for seed in range(6):
        assert harvests(started(seed, (0, 2, 1, 1), harvest=harvest), 3) == [1, 5, 1]


def test_a_seed_fixes_the_conditions_whatever_the_actions():
    free = {"sample_cost": 0, "decode_cost": 0, "feedback_cost": 0}
    eager, lazy = started(5, **free), started(5, **free)
    for step in range(900):
        first, second = eager.step(3)[4], lazy.step(3 * (step % 3 == 0))[4]
        assert first["energy_harvested"] == second["energy_harvested"]
        assert step % 3 or first["decoded"] == second["decoded"]


def test_two_seeds_share_no_stream():
    first, second = ("".join(map(str, harvests(started(seed), 900))) for seed in (0, 1))
    assert first[400:460] not in second


def test_all_forms_of_an_action_act_alike():
    results = [started(0, (9, 1, 1)).step(action) for action in (1, np.int64(1), np.array(1), Action.ACK)]
    assert results[0][4]["acked"] and all(data_equivalence(result, results[0]) for result in results)


@pytest.mark.parametrize("action", [1.5, 1.0, -1, 4, "1", None, np.array([1, 2]), np.array([1]), Action.ACK])
def test_a_refused_action_leaves_the_state_as_it_was(action):
    env = started(3, (15, 0, 0), on_invalid="raise", max_episode_steps=3)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match="ACK is masked" if action is Action.ACK else "from 0 to 3"):
        env.step(action)
    assert data_equivalence([env.step(0) for _ in range(3)], [twin.step(0) for _ in range(3)])


def test_use_before_reset_is_refused():
    env = gym.make(ENV_ID, render_mode="ansi")
    for use in (lambda: env.step(0), env.unwrapped.action_masks, env.render):
        with pytest.raises(ResetNeeded, match="call reset"):
            use()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"drop_penalti": 1}, "did you mean 'drop_penalty'"),
        ({"observation": "feature"}, "did you mean 'features'"),
        ({"drop_penalty": float("nan")}, "finite"),
        ({"on_invalid": "skip"}, "idle, raise"),
        ({"harvest_trace": [1.5]}, "entry 0 is 1.5"),
        ({"link": MARKOV, "harvest_trace": [1]}, "regime_trace"),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ENV_ID, **keywords)


@pytest.mark.parametrize(
    "options", [{"state": (16, 0, 0)}, {"state": (1, 0)}, {"stat": 1}, {"trace_start": 1}]
)
def test_a_refused_reset_leaves_the_state_as_it_was(options):
    env = started()
    with pytest.raises(ValueError):
        env.reset(seed=9, options=options)
    assert data_equivalence(rollout(env), rollout(started()))


def test_masked_sampling_takes_no_masked_action():
    env = gym.make(ENV_ID, on_invalid="raise")
    _, info = env.reset(seed=0)
    taken = set()
    for _ in range(500):
        action = env.action_space.sample(mask=info["action_mask"])
        taken.add(action)
        info = env.step(action)[4]
    assert taken == {0, 1, 2, 3}


@pytest.mark.parametrize("mode", ["state", "features"])
def test_returned_arrays_are_the_callers_own(mode):
    env, twin = started(observation=mode), started(observation=mode)
    kept, copies = [], []
    for step in range(200):
        observation, *_, info = result = env.step(step % 4)
        kept.append(twin.step(step % 4))
        copies.append(copy.deepcopy(kept[-1]))
        assert data_equivalence(result, kept[-1])
        observation[:] = info["action_mask"][:] = env.unwrapped.action_masks()[:] = info["decoded"] = 7
    assert data_equivalence(kept, copies)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically_and_independently(clone):
    env = started(link=MARKOV)
    rollout(env, 300)
    twin = clone(env)
    first = [*rollout(env, 800), env.reset(), *rollout(env)]
    assert data_equivalence(first, [*rollout(twin, 800), twin.reset(), *rollout(twin)])


def test_every_reset_gives_a_full_horizon():
    env = started()
    rollout(env, 123)
    for _ in range(2):
        env.reset()
        assert [step[3] for step in rollout(env, 1000)] == [False] * 999 + [True]


def test_a_trace_is_replayed_in_order_across_resets():
    trace = list(range(700))
    env = gym.make(ENV_ID, harvest_trace=trace, battery_capacity=999)
    assert env.reset(seed=0)[0][0] == 0 and harvests(env, 600) == trace[1:601]
    assert env.reset()[0][0] == 601 and harvests(env, 100) == [*trace[602:], 0, 1]
    assert env.reset(options={"trace_start": 50, "state": (7, 0, 0)})[0][0] == 7
    assert harvests(env, 600) == trace[51:651]


@pytest.mark.parametrize(
    "keywords",
    [
        {"protocol": "no_feedback", "harvest": {0: 0.5, 7: 0.5}, "channel": 0.4, "observation": "index"},
        {"harvest": {"transition": [[0, 1], [1, 0]], "regimes": [{0: 1}, {9: 1}]}, "channel": Rician(2)},
        {"link": Link()},
        {"link": Link(harvest={0: 0.5, 7: 0.5})},
        {"link": MARKOV},
    ],
)
def test_the_spec_survives_json(keywords):
    env = started(max_episode_steps=17, **keywords)
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    twin.reset(seed=0)
    assert twin.unwrapped.link == env.unwrapped.link and data_equivalence(rollout(env), rollout(twin))


def test_making_the_environment_loads_nothing_heavy_and_sets_nothing_global():
    python(
        "-c",
        """
import logging, os, random, sys, warnings
import gymnasium as gym, numpy as np

def settings():
    numpy = np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist()
    return numpy, dict(os.environ), list(warnings.filters), random.getstate(), list(logging.root.handlers)

before = settings()
env = gym.make("ehrx_gym:EHReceiverARQ-v0")
env.reset(seed=0), env.step(0), gym.make_vec("EHReceiverARQ-v0", 2).reset()
assert settings() == before
assert not {"torch", "matplotlib", "scipy", "PIL", "numba", "pandas"} & set(sys.modules)
""",
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_the_id_works_in_fresh_workers(method):
    python(
        "-c",
        f"""
import functools, gymnasium as gym
make = functools.partial(gym.make, "ehrx_gym:EHReceiverARQ-v0", battery_capacity=2, harvest={{9: 1}})
envs = gym.vector.AsyncVectorEnv([make] * 2, context="{method}")
envs.reset(seed=0)
assert envs.step([0, 0])[0].tolist() == [[2, 1, 0]] * 2
envs.close()
""",
    )
