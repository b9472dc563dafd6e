"""The recipes compute what they say."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from mdptoolbox.mdp import RelativeValueIteration
from stable_baselines3.common.env_util import make_vec_env
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ehrx_baselines import run_trial
from ehrx_gym import ENV_ID, Action, Link, Policy, evaluate, export, myopic, optimal, uniform
from pages import DOCS, block, examples, run
from support import BEYOND, MARKOV, python

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")]
AS_TIANSHOU_PLAYS = """
from tianshou.data import Batch

def act(obs, mask):
    return actor(Batch(obs=Batch(obs=obs[None], mask=mask[None]), info={})).act[0]

print(score(act, observation="features").regret)
"""


def recipe(heading):
    return run(block("recipes.md", heading, "python"))


def masked_and_greedy(model):
    def act(obs, mask):
        return model.predict(obs, action_masks=mask, deterministic=True)

    return Policy.from_callable(Link(), act, observation="features", with_mask=True)


def exact_regret(policy):
    return optimal.best_reward(policy.link).reward - evaluate(policy).reward(5.0)


def test_every_recipe_has_a_test_here_and_loads_the_package_itself():
    recipes = examples(DOCS / "recipes.md")
    headings = re.findall(r'(?:recipe\(|block\("recipes\.md", )"(.*?)"', Path(__file__).read_text())
    assert {block("recipes.md", heading, "python") for heading in headings} == set(recipes)
    assert all(re.search(r'^from ehrx_|^import ehrx_|"ehrx_gym:', code, re.M) for code in recipes)


def test_stock_algorithms_train_from_the_id_and_are_warned_of_masked_actions(capsys):
    with pytest.warns(RuntimeWarning, match="picks a masked action"):
        model = recipe("stable-baselines3: PPO and DQN")["model"]
    printed = dict(line.split() for line in capsys.readouterr().out.splitlines())
    greedy = Policy.from_callable(Link(), lambda obs: model.predict(obs, deterministic=True))
    assert float(printed["DQN"]) == pytest.approx(exact_regret(greedy))
    assert (
        0 < float(printed["PPO"]) < exact_regret(Policy.from_callable(Link(), lambda obs: np.full(4, 0.25)))
    )


def test_maskable_ppo_is_scored_as_it_samples_and_as_it_is_greedy(capsys):
    model = recipe("sb3-contrib: MaskablePPO")["model"]
    sampled, greedy = map(float, capsys.readouterr().out.split())
    assert greedy == pytest.approx(exact_regret(masked_and_greedy(model))) and sampled != greedy


def test_worker_processes_give_masks_and_whole_episodes(capsys):
    model = recipe("MaskablePPO in worker processes")["model"]  # a masked action would have raised
    assert [episode["l"] for episode in model.ep_info_buffer] == [1000, 1000]
    assert float(capsys.readouterr().out) == pytest.approx(1000 * evaluate(uniform(Link())).reward(), abs=150)


def test_masked_dqn_on_the_native_batch_takes_feasible_actions(capsys):
    names = recipe("The native batch")
    actions = [int(each) for each in capsys.readouterr().out.strip("[]\n").split()]
    assert names["envs"].action_masks()[range(8), actions].all() and names["model"].num_timesteps >= 10_000


def test_tianshous_network_is_scored_as_tianshou_plays_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # compiling its kernels takes longer than this training
    (tmp_path / "example.py").write_text(block("recipes.md", "Tianshou", "python") + AS_TIANSHOU_PLAYS)
    printed, played = map(float, python("example.py", cwd=tmp_path).stdout.split()[-2:])
    assert printed == pytest.approx(played)


def test_torchrls_rollout_is_that_of_the_random_policy():
    rollout = recipe("TorchRL")["rollout"]
    assert rollout["action_mask"].gather(1, rollout["action"][:, None]).all() and len(rollout) == 1000
    assert rollout["next", "reward"].mean().item() == pytest.approx(
        evaluate(uniform(Link())).reward(), abs=0.2
    )


def test_the_networks_score_is_that_of_its_masked_softmax_on_either_battery():
    parts = [block("scoring.md", each, "python") for each in ("Score a neural network", "Test a network")]
    names = run("".join([examples(DOCS / "scoring.md")[0], *parts]))

    def chances(obs, mask):
        return names["net"](torch.from_numpy(obs)).masked_fill(~torch.from_numpy(mask), -torch.inf).softmax(0)

    policy = Policy.from_callable(names["link"], chances, observation="features", with_mask=True)
    assert names["exact"].regret == pytest.approx(exact_regret(policy), rel=1e-5)
    cut = Policy(Link(battery_capacity=16), policy.probabilities[:17])
    assert names["smaller"].regret == pytest.approx(exact_regret(cut), rel=1e-5)


def test_the_single_file_ppo_closes_most_of_the_gap_and_draws_its_curve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    curve, gap = recipe("A masked PPO in one file")["curve"], exact_regret(myopic(Link()))
    assert curve[0] > gap > 10 * curve[-1] > 0 and (tmp_path / "regret.png").exists()


def test_optuna_tunes_on_unseen_seeds_and_its_best_value_repeats(capsys):
    study = recipe("Tune an entrant with Optuna")["study"]
    again = [
        run_trial("q-learning", seed=seed, settings=study.best_params, slots=2000) for seed in (1000, 1001)
    ]
    assert study.best_value == np.mean([result.online_gap_closed for result in again])
    assert (
        len({each.value for each in study.trials}) == 6 and "q-learning-published" in capsys.readouterr().out
    )


def test_the_tensorboard_curve_falls_from_the_regret_of_an_untrained_agent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipe("A live regret curve")
    points = EventAccumulator(str(tmp_path / "runs" / "PPO_1")).Reload().Scalars("rollout/regret")
    assert [point.step for point in points] == [2_048, 4_096, 6_144]
    untrained = Policy.from_callable(Link(), lambda obs: np.full(4, 0.25))
    assert points[0].value == pytest.approx(exact_regret(untrained), rel=0.1)
    assert 0 < points[-1].value < 0.9 * points[0].value


@pytest.fixture(scope="module")
def recurrent():
    return recipe("Score a recurrent agent")


def test_the_recurrent_agents_regret_is_what_its_rewards_lack(recurrent):
    envs = make_vec_env(ENV_ID, 64, seed=500, env_kwargs={"observation": "features", "max_episode_steps": -1})
    obs, memory, rewards = envs.reset(), None, []
    for _ in range(1_200):
        actions, memory = recurrent["model"].predict(obs, state=memory)
        obs, reward, _, _ = envs.step(actions)
        rewards.append(reward)
    lacking = optimal.best_reward(Link()).reward - np.mean(rewards[200:], axis=0)
    width = recurrent["high"] - recurrent["low"]
    assert 0 < width < 0.1 * recurrent["regret"]
    assert recurrent["regret"] == pytest.approx(lacking.mean(), abs=width / 2 + 3 * lacking.std() / 8)


def test_the_score_carries_the_memory_and_leaves_out_the_start_up(recurrent):
    policy = myopic(Link())

    class LateStarter:
        """Idles for 150 slots, which it counts in its memory, and is myopic from then on."""

        def predict(self, obs, state, deterministic):
            age = state or 0
            return np.where(age < 150, Action.IDLE, policy.predict(obs)[0]), age + 1

    _, (low, high) = recurrent["score"](LateStarter())
    assert low < exact_regret(policy) < high < 1.1 * low


@pytest.fixture(scope="module")
def toolbox():
    return recipe("pymdptoolbox")


@pytest.mark.parametrize(
    "link", [None, Link(), MARKOV, BEYOND["current"], BEYOND["harq and spells"], BEYOND["leak"]]
)
def test_pymdptoolbox_finds_the_best_reward_and_a_policy_that_earns_it(link, toolbox):
    reward, policy = toolbox["solve"](link or toolbox["link"])
    assert reward == pytest.approx(optimal.best_reward(policy.link).reward, abs=1e-8)
    assert exact_regret(policy) == pytest.approx(0, abs=1e-8)


def test_the_recipes_periodic_link_needs_the_transform(toolbox):
    mdp = export.arrays(toolbox["link"], sparse=True)
    plain = RelativeValueIteration(mdp.transitions, mdp.rewards, epsilon=1e-9)
    plain.run()
    assert plain.iter == plain.max_iter and plain.average_reward < toolbox["reward"] - 0.05


def test_the_constrained_guides_wrappers_print_what_it_says(capsys):
    code = "".join(block("constrained.md", each, "python") for each in ("The reward", "Watch the violation"))
    violation = run(code)["violation"]
    assert re.search("# prints (.*)", code)[1] in capsys.readouterr().out
    assert violation == pytest.approx(1000 * (0.38 - evaluate(uniform(Link())).throughput), rel=0.3)


def test_the_single_file_lagrangian_ppo_ends_near_the_floor_and_its_least_pdp():
    exact = run(block("constrained.md", "A Lagrangian PPO", "python"))["exact"]
    assert exact.throughput == pytest.approx(0.38, abs=0.01)
    assert exact.pdp < 1.25 * optimal.solve(Link(), 0.38).pdp


def test_the_constrained_guides_entrant_beats_myopic_among_the_published_scores():
    names = run(block("constrained.md", "Enter suite 3", "python"))
    assert names["result"].online_gap_closed > 0 and names["result"].online_shortfall < 0.02
    assert {"primal_dual", "cmdp-ucrl"} <= set(names["report"].ranking.policy)
