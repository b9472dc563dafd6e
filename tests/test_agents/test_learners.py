import math
import warnings
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from gymnasium import spaces

from ehrx_agents import AGENTS, FloorWarning, Task, load_policy, train
from ehrx_agents.dual import PenaltyController
from ehrx_agents.networks import DistinctActorCritic, policy_keywords
from ehrx_agents.registry import LEARNERS
from ehrx_agents.settings import LagrangianSettings
from ehrx_baselines.scoring import scorer_of
from ehrx_gym import Link, MarkovChannel, evaluate, myopic, optimal, uniform
from support import MARKOV


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "settings", "gap"),
    [
        ("ppo", {"slots": 10_000}, 0.5),
        ("dqn", {"slots": 10_000}, 0.6),
        ("q-learning", {"slots": 10_000}, 0.3),
        ("ppo", asdict(LEARNERS["ppo"].settings) | {"slots": 600_000}, 0.85),
        ("dqn", asdict(LEARNERS["dqn"].settings) | {"slots": 600_000}, 0.85),
        ("q-learning", {"slots": 2_000_000}, 0.9),
        ("model-based", {"slots": 100_000}, 0.99),
    ],
)
def test_a_short_run_closes_most_of_the_gap(agent, settings, gap):
    assert scorer_of(Task()).score(train(agent, seed=0, **settings))["gap_closed"] > gap


def test_the_model_based_learner_estimates_a_markov_link():
    task = Task(MARKOV, min_throughput=0.22)
    score = scorer_of(task).score(train("model-based", task, slots=300_000))
    assert score["shortfall"] < 0.004 and score["pdp_ratio"] < 1.05


@pytest.mark.slow
@pytest.mark.parametrize("agent", AGENTS)
def test_a_seed_fixes_the_policy_and_checkpoints_do_not_steer_it(agent):
    task = Task(MARKOV, min_throughput=0.01 if agent == "ppo-lagrangian" else None)
    slots, seen = 300 if agent.startswith("sb3") else 1500, []
    watched = train(agent, task, 1, slots=slots, checkpoint=lambda *report: seen.append(report))
    assert watched == train(agent, task, 1, slots=slots) == seen[-1][1]
    assert [count for count, _ in seen] == sorted({count for count, _ in seen}) and seen[-1][0] >= slots
    assert agent == "model-based" or watched != train(agent, task, 2, slots=slots)


@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.parametrize(
    "side",
    [
        {"harq": "chase", "leak": 0.3},
        {"channel": MarkovChannel.on_off(0.6, 4, csi="current")},
        {"channel": MarkovChannel.on_off(0.6, 4, memory=5), "leak": 1.5},
    ],
)
def test_every_learner_trains_on_links_with_side_states(agent, side):
    task = Task(replace(MARKOV, **side), min_throughput=0.001 if agent == "ppo-lagrangian" else None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        policy = train(agent, task, slots=120 if agent.startswith("sb3") else 400)
    assert policy.link == task.link
    assert evaluate(policy).throughput > 0.05 or agent == "sb3-dqn"  # it has no mask, and may never sample


@pytest.mark.parametrize("agent", AGENTS)
def test_settings_follow_the_budget_and_are_the_tuned_ones_from_theirs_up(agent):
    tuned = LEARNERS[agent].settings
    for slots in (tuned.slots, 3 * tuned.slots):
        assert tuned.for_slots(slots) == replace(tuned, slots=slots)
    for name, few in tuned.for_few.items():
        values = [getattr(tuned.for_slots(slots), name) for slots in (1, 10_000, 200_000, tuned.slots - 1)]
        assert values[0] == values[1] == few and values[3] == pytest.approx(getattr(tuned, name), rel=0.2)
        assert values in (sorted(values), sorted(values, reverse=True))


def test_a_setting_that_is_given_does_not_follow_the_budget():
    reported = []
    train("q-learning", slots=10, envs=512, checkpoint=lambda slots, _: reported.append(slots))
    assert reported == [512]


@pytest.mark.slow
def test_a_floor_is_about_met_with_few_slots_and_far_fewer_drops_than_myopic():
    result = evaluate(train("ppo-lagrangian", Task(min_throughput=0.35), slots=10_000))
    assert result.throughput > 0.335 and result.pdp < 0.5 * evaluate(myopic(Link())).pdp


def test_sharing_work_between_equal_states_changes_no_output():
    policy = DistinctActorCritic(
        spaces.Discrete(128), spaces.Discrete(4), lambda _: 1e-3, **policy_keywords(Link(), 8)
    )
    states = torch.randint(128, (60,), generator=torch.Generator().manual_seed(0)).repeat(3)
    masks = uniform(Link()).probabilities.reshape(-1, 4)[states] > 0
    actions, _, logs = policy(states, action_masks=masks)
    together = policy.evaluate_actions(states, actions, masks)
    alone = [policy.evaluate_actions(states[[n]], actions[[n]], masks[[n]]) for n in range(180)]
    assert masks[np.arange(180), actions].all() and torch.allclose(logs, together[1])
    for joint, parts in zip(together, zip(*alone, strict=True), strict=True):
        assert torch.allclose(joint, torch.cat(parts), atol=1e-5)


def test_a_masked_action_has_probability_zero_however_large_the_logits():
    policy = DistinctActorCritic(
        spaces.Discrete(128), spaces.Discrete(4), lambda _: 1e-3, **policy_keywords(Link(), 8)
    )
    policy.action_net.bias.data = torch.tensor([-1e12, 1e12, 1e12, 1e12])
    states, masks = torch.arange(128), uniform(Link()).probabilities.reshape(-1, 4) > 0
    actions, _, _ = policy(states, action_masks=masks)
    _, taken, entropy = policy.evaluate_actions(states, actions, masks)
    (taken + entropy).sum().backward()
    assert not policy.log_probabilities(states, masks)[0].exp()[~masks].any()
    assert masks[states, actions].all() and policy.action_net.bias.grad.isfinite().all()


@pytest.mark.parametrize("agent", ["ppo", "dqn"])
def test_an_absurd_learning_rate_takes_no_masked_action(agent):
    policy = train(agent, slots=50_000, envs=1024, learning_rate=1e7)  # its environment raises on one
    assert not policy.probabilities[uniform(Link()).probabilities == 0].any()


def test_the_dual_variable_falls_under_slack_and_rises_under_shortfall():
    controller = PenaltyController(0.3, 5.0, LagrangianSettings())
    multipliers = []
    for _ in range(300):
        controller.update(10_000, 3499, 69)
        multipliers.append(controller.multiplier)
    assert multipliers[0] > multipliers[5] > multipliers[-1] == 0
    assert controller.penalty == pytest.approx(3499 / 69, rel=0.01)
    for _ in range(50):
        controller.update(10_000, 2500, 50)
    assert controller.multiplier > 1 and controller.penalty < 25


@pytest.mark.parametrize("counts", [(0, 0, 0), (100, 0, 0), (100, 100, 0), (100, 0, 100)])
@pytest.mark.parametrize("floor", [0.0, 0.3, 2.0])
def test_the_dual_variable_stays_finite_whatever_is_measured(counts, floor):
    controller = PenaltyController(floor, 0.0, LagrangianSettings())
    for _ in range(2000):
        controller.update(*counts)
    assert 0 < controller.penalty < math.inf and 0 <= controller.multiplier < math.inf


@pytest.mark.slow
def test_a_slack_floor_approaches_the_least_pdp_though_no_episode_ends():
    settings = asdict(LagrangianSettings(slots=1_500_000, horizon=10**9))
    policy = train("ppo-lagrangian", Task(min_throughput=0.1), **settings)
    assert evaluate(policy).pdp < 1.1 * optimal.solve(Link()).pdp


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["ppo-lagrangian", "model-based"])
def test_an_infeasible_floor_is_reported(agent):
    with pytest.warns(FloorWarning, match="looks infeasible"):
        train(agent, Task(min_throughput=0.5), slots=100_000, envs=256)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: train("pop"), "did you mean 'ppo'"),
        (lambda: train("ppo", gama=0.9), "did you mean 'gamma'"),
        (lambda: train("dqn", gamma=2), "from 0 to 1"),
        (lambda: train("ppo", slots=999, envs=8, learning_rate=1e37), "diverged.*lower learning_rate"),
        (lambda: train("ppo", seed=-1), "seed"),
        (lambda: train("dqn", Task(min_throughput=0.3)), "use ppo-lagrangian, model-based"),
        (lambda: train("ppo-lagrangian"), "needs a throughput floor"),
        (lambda: load_policy("defualt", "ppo"), "did you mean 'default'"),
    ],
)
def test_bad_requests_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_table_does_not_idle_for_ever_in_states_that_it_hardly_saw():
    task = Task(Link(channel=MarkovChannel.on_off(0.5, 5, memory=16)))
    assert evaluate(train("q-learning", task, slots=3000)).throughput > 0.2
