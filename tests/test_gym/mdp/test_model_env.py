import copy
import pickle
import sys
import warnings
from itertools import permutations

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from scipy import sparse

from ehrx_gym import ENV_ID, Link, mdp, models, myopic, score, wrappers
from ehrx_gym.mdp import lookup, sampler
from ehrx_gym.mdp.steps import steps_of
from ehrx_gym.wrappers import MaskInObservation, RegretMeter, VectorRegretMeter
from support import MARKOV, MODES

ID = "EHModel-v0"
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("observation", MODES)
def test_the_checkers_pass(sensor, observation):
    from stable_baselines3.common import env_checker

    for model in (sensor, mdp.Model.from_link(MARKOV)):
        env = gym.make(ID, model=model, observation=observation)
        with warnings.catch_warnings(action="error"):
            check_env(env.unwrapped)
            env_checker.check_env(env)
        table = model._observer(observation).table
        assert len(np.unique(table, axis=0)) == len(table) and all(map(env.observation_space.contains, table))


@pytest.mark.parametrize("observation", ["state", "features"])
def test_a_links_model_has_the_links_observations_and_info(observation):
    model = mdp.Model.from_link(MARKOV)
    envs = (
        gym.make(ID, model=model, observation=observation),
        gym.make(ENV_ID, link=MARKOV, observation=observation),
    )
    for state in model.states[::17]:
        assert data_equivalence(*(env.reset(options={"state": state}) for env in envs))


def test_states_that_are_not_whole_numbers_are_observed_by_their_index(monkeypatch):
    model = mdp.Model(lambda state, action, draw: (action, {"m": 1}), "a", ["a", "b"], "m")
    assert gym.make(ID, model=model).observation_space == gym.spaces.Discrete(2)
    with pytest.raises(ValueError, match="needs states that are tuples of whole numbers"):
        gym.make(ID, model=model, observation="state")
    ragged = mdp.Model(lambda state, action, draw: ((1,), {"m": 1}), (0, 1), [0], "m")
    with pytest.raises(ValueError, match=r"all of one length, but the model has \(0, 1\) and \(1,\);"):
        gym.make(ID, model=ragged, observation="state")
    below = mdp.Model(lambda state, action, draw: ((-2, True), {"m": 1}), (1, False), [0], "m")
    monkeypatch.setitem(sys.modules, "stable_baselines3", sys.modules.get("stable_baselines3"))
    with pytest.warns(UserWarning, match="component below 0"):
        assert gym.make(ID, model=below).observation_space == gym.spaces.MultiDiscrete([4, 2], start=[-2, 0])


def test_a_masked_action_plays_the_first_feasible_one_or_raises():
    model = mdp.Model(
        lambda state, action, draw: (0, {"m": action}), 0, [5, 6, 7], "m", lambda _, action: action > 5
    )
    env = gym.make(ID, model=model)
    env.reset()
    assert [(step[1], step[4]["invalid_action"]) for step in map(env.step, range(3))] == [
        (6, True),
        (6, False),
        (7, False),
    ]
    strict, batch = (
        gym.make(ID, model=model, on_invalid="raise"),
        gym.make_vec(ID, 2, model=model, on_invalid="raise"),
    )
    with pytest.raises(gym.error.ResetNeeded):
        strict.step(2)
    strict.reset(), batch.reset()
    for step in (lambda: strict.step(0), lambda: batch.step([1, 0])):
        with pytest.raises(
            gym.error.InvalidAction,
            match=r"5 \(number 0\) is masked in state 0.*, which allows 6 \(number 1\), 7 \(number 2\);",
        ):
            step()
    for step in (lambda: env.step(3), lambda: env.step("a"), lambda: batch.step([1, 3])):
        with pytest.raises(gym.error.InvalidAction, match="from 0 to 2"):
            step()


def test_what_does_not_suit_a_model_is_refused(sensor):
    env, clashing = gym.make(ID, model=sensor), mdp.Model(lambda *_: (0, {"episode": 1}), 0, [0], "episode")
    batch = gym.make_vec(ID, 3, model=sensor)
    for make, message in (
        (lambda: gym.make(ID), "needs a model"),
        (lambda: gym.make(ID, model=Link()), "from_link"),
        (lambda: gym.make(ID, model=clashing), "'episode' would clash"),
        (lambda: gym.make(ENV_ID, model=sensor), "EHModel-v0"),
        (lambda: VectorRegretMeter(env), "EHModel-v0.*for one environment use RegretMeter"),
        (lambda: RegretMeter(batch), "EHModel-v0.*use VectorRegretMeter"),
        (lambda: batch.reset(options={"state": [(1, 1), (2, 1)]}), "a list with one for each of the 3 env"),
        (lambda: wrappers.ThroughputFloor(env, 0.1), "give the constraint to mdp.solve"),
        (lambda: RegretMeter(env, min_throughput=0.1), "give the constraint to mdp.solve"),
        (lambda: wrappers.LinkStatistics(env), "which this model lacks"),
        (lambda: score(lambda state: 0, sensor, drop_penalty=1), "belong to a link"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            make()


def test_a_metric_keeps_its_type_after_a_model_that_has_its_values_in_another():
    for kind in (bool, int, float):
        model = mdp.Model(lambda *_, kind=kind: (0, {"m": kind(1)}), 0, [0], "m")
        env, batch = gym.make(ID, model=model), gym.make_vec(ID, 2, model=model)
        env.reset(), batch.reset()
        assert type(env.step(0)[4]["m"]) is kind and batch.step([0, 0])[4]["m"].dtype == kind


def wide():
    """A slot with more outcomes than a batch looks at in one go."""
    chances = {step: (step + 1) / 820 for step in range(40)}
    return mdp.Model(
        lambda state, action, draw: (to := draw.choice(chances), {"m": to * action}), 0, [0, 1], "m"
    )


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("make", [models.queue, lambda: mdp.Model.from_link(MARKOV), wide])
def test_a_native_batch_steps_as_single_environments_do(make, mode):
    keywords = {"model": (model := make()), "max_episode_steps": 7}
    native = VectorRegretMeter(gym.make_vec(ID, 3, autoreset_mode=mode, **keywords))
    single = VectorRegretMeter(gym.make_vec(ID, 3, "sync", {"autoreset_mode": mode}, **keywords))
    assert data_equivalence(*(envs.reset(seed=[4, 5, 6]) for envs in (native, single)))
    for step, actions in enumerate(np.random.default_rng(0).integers(len(model.actions), size=(40, 3))):
        ours, theirs = native.step(actions), single.step(actions)
        assert data_equivalence(ours, theirs)
        assert np.array_equal(native.unwrapped.action_masks(), ours[4]["action_mask"])
        chosen = ours[3] if mode is AutoresetMode.DISABLED else np.array([step == 10, False, False])
        if chosen.any():
            options = {"reset_mask": chosen} | ({"state": model.states[2]} if step < 20 else {})
            assert np.array_equal(*(envs.reset(options=dict(options))[0] for envs in (native, single)))


@pytest.mark.parametrize("make", [models.queue, models.dual_harvest, wide])
def test_metered_means_agree_with_evaluate(make):
    model = make()
    policy = model.mask * np.random.default_rng(0).uniform(0.2, 1, model.mask.shape)
    exact = score(policy := policy / policy.sum(axis=1, keepdims=True), model)
    envs = VectorRegretMeter(gym.make_vec(ID, 400, model=model, observation="index", max_episode_steps=-1))
    (states, _), draws, expected = (
        envs.reset(seed=0),
        np.random.default_rng(1),
        {"regret": exact.regret, **exact.means},
    )
    sums = np.zeros((len(expected), 400))
    for step in range(-200, 500):
        states, *_, info = envs.step((policy[states].cumsum(axis=1) > draws.random((400, 1))).argmax(axis=1))
        sums += np.array([info[name] for name in expected]) * (step >= 0) / 500
    assert (np.abs(sums.mean(axis=1) - list(expected.values())) < 4 * sums.std(axis=1) / 20).all()


def test_the_losses_have_the_regret_as_their_mean_whatever_the_closed_classes():
    from ehrx_gym.mdp.solving import optimum
    from support import script

    for seed in range(60):
        model = script("check_models").drawn(seed).model()
        (best, losses), draws = optimum(model), np.random.default_rng(seed)
        exact = mdp.evaluate(model, (model.mask * draws.uniform(0.1, 1, model.mask.shape)).argmax(axis=1))
        scale = np.abs(model._tables.metrics["reward"]).max()
        assert (exact.occupation * losses).sum() == pytest.approx(best - exact.reward, abs=1e-8 * scale), seed


def test_the_optimal_policy_has_no_regret_in_any_step(sensor):
    env, actions = (
        RegretMeter(gym.make(ID, model=sensor, observation="index")),
        mdp.solve(sensor).policy.argmax(axis=1),
    )
    for number, state in enumerate(sensor.states):
        env.reset(options={"state": state})
        assert env.step(actions[number])[4]["regret"] == 0
        env.reset(options={"state": state})
        assert (env.step(1 - actions[number])[4]["regret"] > 0) == (state.battery > 0)


def test_an_environment_is_pickled_in_mid_run(sensor):
    for env, action in (
        (RegretMeter(MaskInObservation(gym.make(ID, model=sensor))), 1),
        (VectorRegretMeter(gym.make_vec(ID, 2, model=sensor)), [1, 0]),
    ):
        env.reset(seed=0), env.step(action)
        again = pickle.loads(pickle.dumps(env))
        assert all(data_equivalence(env.step(action), again.step(action)) for _ in range(600))
    spec = pickle.loads(pickle.dumps(RegretMeter(gym.make(ID, model=sensor)).spec))
    assert gym.make(spec).unwrapped.model == sensor


@pytest.mark.slow
def test_a_model_reaches_subprocess_workers(sensor):
    apart = VectorRegretMeter(gym.make_vec(ID, 1, "async", {"context": "spawn"}, model=sensor))
    here = VectorRegretMeter(gym.make_vec(ID, 1, "sync", model=sensor))
    apart.reset(seed=0), here.reset(seed=0)
    assert all(data_equivalence(apart.step([1]), here.step([1])) for _ in range(20))
    apart.close()


def test_a_score_counts_from_the_best_fixed_order():
    for model in (models.queue(), models.queue(max_packets=5, harvest_amount=20, battery_capacity=32)):
        orders = permutations(range(len(model.actions)))
        choices = {tuple(np.take(order, model.mask[:, order].argmax(axis=1))) for order in orders}
        baseline = max((mdp.evaluate(model, each) for each in choices), key=lambda each: each.reward)
        assert score(baseline.policy, model).gap_closed == pytest.approx(0, abs=1e-9)
        assert score(mdp.solve(model).policy, model).gap_closed == pytest.approx(1)
    swaps = mdp.Model(lambda state, action, draw: (action, {"m": state != action}), 0, [0, 1], "m")
    assert score([1, 0], swaps).baseline == 0.5  # the uniform policy's
    assert score([0], mdp.Model(lambda *_: (0, {"m": 1}), 0, [0], "m")).gap_closed is None


def test_every_kind_of_agent_is_scored_on_a_model(sensor):
    import torch

    expected = mdp.evaluate(sensor, lambda state: "send" if state.age > 3 else "wait").reward
    layer = torch.nn.Linear(2, 2)
    layer.load_state_dict({"weight": torch.tensor([[0.0, 0], [0, 1]]), "bias": torch.tensor([3.5, 0])})
    for agent, output in (
        (lambda state, mask: int(mask[1] and state[1] > 3), None),
        (lambda state: (0.0, 1.0) if state[0] and state[1] > 3 else (1.0, 0.0), None),
        (lambda state: (3.5, state[1]), "values"),
        (layer, "values"),
    ):
        assert score(agent, sensor, output=output).reward == pytest.approx(expected)
    with pytest.warns(RuntimeWarning, match="scored as playing the first feasible one"):
        assert score(lambda state: 1, sensor).reward == mdp.evaluate(sensor, lambda state: "send").reward
    with pytest.raises(ValueError, match="from 0 to 1 or two probabilities"):
        score(lambda state: 2, sensor)
    assert score(myopic(Link()), mdp.Model.from_link()).regret == pytest.approx(score(myopic(Link())).regret)


@pytest.mark.slow
def test_maskable_ppo_and_masked_dqn_learn_a_model(sensor):
    from sb3_contrib import MaskablePPO

    from ehrx_agents import MaskedDQN

    def slot(state, action, draw):
        return draw.choice({0: 0.3, 1: 0.3, 2: 0.4}), {"hit": action == state}

    model = mdp.Model(slot, 0, range(3), "hit", lambda state, action: (state, action) != (0, 1))
    make = lambda: gym.make(ID, model=model, observation="features", on_invalid="raise")  # noqa: E731
    settings = {"seed": 0, "gamma": 0.1, "learning_rate": 0.01}
    ppo = MaskablePPO("MlpPolicy", make(), n_steps=128, n_epochs=4, **settings).learn(512)
    dqn = MaskedDQN("MultiInputPolicy", MaskInObservation(make()), buffer_size=600, **settings).learn(600)
    assert score(ppo, output="action").gap_closed == score(dqn, model).gap_closed == pytest.approx(1)
    other = mdp.Model(slot, 1, range(3), "hit")
    with pytest.warns(RuntimeWarning, match="other states or actions"):
        score(ppo, other)


class Charging(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward - 0.05 * info["energy_spent"], terminated, truncated, info


VECTOR = gym.wrappers.vector
CHANGED = {
    "beneath": lambda make, batch: RegretMeter(Charging(make())),
    "above": lambda make, batch: gym.wrappers.TransformReward(RegretMeter(make()), abs),
    "beneath a batch": lambda make, batch: VectorRegretMeter(
        VECTOR.TransformReward(batch(), lambda r: r + 1)
    ),
    "above a batch": lambda make, batch: VECTOR.NormalizeReward(VectorRegretMeter(batch())),
    "in a batch": lambda make, batch: VectorRegretMeter(batch("sync", wrappers=[Charging])),
}
UNCHANGED = {
    "single": lambda make, batch: RegretMeter(gym.wrappers.Autoreset(MaskInObservation(make()))),
    "batch": lambda make, batch: VectorRegretMeter(batch("sync", {"autoreset_mode": "SameStep"})),
}


@pytest.mark.parametrize("name", [ENV_ID, ID])
@pytest.mark.parametrize("stack", CHANGED | UNCHANGED)
def test_a_meter_warns_once_of_a_wrapper_that_changes_the_reward(stack, name):
    keywords = {"max_episode_steps": 9} | ({"model": mdp.Model.from_link()} if name == ID else {})
    env = (CHANGED | UNCHANGED)[stack](
        lambda: gym.make(name, **keywords),
        lambda *more, **named: gym.make_vec(name, 2, *more, **named, **keywords),
    )
    env.reset(seed=0), env.action_space.seed(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(40):
            env.step(env.action_space.sample())
    assert [
        "changes the reward" in str(each.message) and "mdp.Model" in str(each.message) for each in caught
    ] == [True] * (stack in CHANGED)


@pytest.mark.parametrize("free_cells", [0, sampler._FREE_CELLS])
@pytest.mark.parametrize("outcomes", [1, 3, 200, 5000])
def test_a_large_batch_takes_the_outcome_that_its_draw_falls_in(outcomes, free_cells, monkeypatch):
    """With more outcomes, ever more draws fall in a cell with an edge, and at last there are no cells."""
    monkeypatch.setattr(sampler, "_FREE_CELLS", free_cells)
    steps_of.cache_clear()
    generator = np.random.default_rng(outcomes)
    rows = np.zeros((3, outcomes))
    for row, count in zip(rows, (1, outcomes // 2 + 1, outcomes), strict=True):
        row[:count] = generator.dirichlet(np.ones(count))
    others = sparse.eye_array(outcomes, format="csr")[1:]
    matrices = [sparse.vstack([sparse.csr_array(row[None]), others]) for row in rows]
    model = mdp.Model.from_arrays(matrices, np.zeros((outcomes, 3)))
    envs, actions = gym.make_vec(ID, 3000, model=model, observation="index"), np.arange(3000) % 3
    envs.reset(seed=0)
    draws = copy.deepcopy(envs.np_random).random(3000)
    expected = (rows.cumsum(axis=1)[actions] <= draws[:, None]).sum(axis=1)
    assert np.array_equal(envs.step(actions)[0], expected)


def ring(size, jumps):
    """Even states are alike but for the wrap, odd ones have chances of their own, and some mask an action."""

    def slot(state, action, draw):
        weights = np.arange(1, jumps + 1) + state % 2 * state * action
        jump = draw.choice(dict(enumerate(weights / weights.sum()))) - jumps // 2
        return (state + jump * (action + 1)) % size, {"m": jump * action}

    return mdp.Model(slot, 0, range(3), "m", lambda state, action: state % 4 != action)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(("size", "jumps"), [(300, 5), (6, 100)])
def test_every_step_is_the_one_that_the_compiled_tables_give_for_its_draw(size, jumps, large, monkeypatch):
    """100 jumps put outcomes beyond a byte, and `large` lowers the sizes at which the tables change form."""
    if large:
        monkeypatch.setattr(sampler, "_FREE_WORDS", 0)
        monkeypatch.setattr(lookup, "_MOST_CHOICES", 2)
    steps_of.cache_clear()
    model, generator = ring(size, jumps), np.random.default_rng(1)
    tables, keywords = model._tables, {"model": model, "observation": "index", "max_episode_steps": -1}

    def expected(state, action, draw):
        invalid = not model.mask[state, action]
        pair = 3 * state + (model.mask[state].argmax() if invalid else action)
        low, high = tables.ends[pair : pair + 2]
        outcome = low + (tables.chances[low : high - 1].cumsum() <= draw).sum()
        return tables.targets[outcome], tables.metrics["m"][tables.events[outcome]], invalid

    env, batch = gym.make(ID, **keywords), gym.make_vec(ID, 500, **keywords)
    state, _ = env.reset(seed=0)
    for draw in np.random.default_rng(0).random(3000)[1:]:
        step = expected(state, action := generator.integers(3), draw)
        state, reward, _, _, info = env.step(action)
        assert (state, reward, info["invalid_action"]) == step and info["m"] == reward
        assert (info["action_mask"] == model.mask[state]).all()
    states, _ = batch.reset(seed=0, options={"state": generator.integers(size, size=500)})
    for actions in generator.integers(3, size=(3, 500)):
        steps = list(map(expected, states, actions, copy.deepcopy(batch.np_random).random(500)))
        states, rewards, _, _, info = batch.step(actions)
        assert list(zip(states, rewards, info["invalid_action"], strict=True)) == steps


def test_an_environment_counts_its_episodes_slots_across_blocks_of_draws_and_pickles(sensor):
    env = mdp.ModelEnv(sensor)
    for seed, slots in ((0, 700), (None, 0), (None, 322), (1, 511), (None, 3)):
        env.reset(seed=seed)
        for _ in range(slots):
            env.step(0)
        env = pickle.loads(pickle.dumps(env))
        assert env._played == slots


@pytest.mark.parametrize("far", [0, 127, 128, -128, -129, 1 << 15, 1 << 31, -(1 << 40)])
def test_a_batch_shows_components_of_any_size(far):
    model = mdp.Model(lambda state, action, draw: ((action * far, 0), {"m": 1}), (0, 0), [0, 1], "m")
    envs = gym.make_vec(ID, 2, model=model, observation="state")
    envs.reset()
    assert data_equivalence(envs.step([1, 0])[0], np.array([[far, 0], [0, 0]]))


@pytest.mark.parametrize("observation", ["state", "features"])
def test_what_a_step_returns_can_be_changed_without_harm_to_any_environment(sensor, observation):
    def run():
        env = gym.make(ID, model=sensor, observation=observation)
        for returned in (env.reset(seed=0), *map(env.step, [0, 1, 1] * 9)):
            yield copy.deepcopy(returned)
            returned[0][:] = returned[-1]["action_mask"][:] = 9
            returned[-1].clear()

    steps_of.cache_clear()
    table, first = sensor.observations(observation), list(run())
    assert all((table == each[0]).all(axis=1).any() for each in first)
    assert data_equivalence(tuple(first), tuple(run()))
    assert all(list(each[-1]["action_mask"]) == [1, each[0][0] > 0] for each in first)
