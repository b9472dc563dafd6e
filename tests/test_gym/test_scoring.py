"""`score` gives what tabulating an agent by hand gives."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
from scipy.special import softmax
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from torch import nn

from ehrx_agents import BatchedVecEnv, MaskedDQN
from ehrx_gym import ENV_ID, Link, Policy, evaluate, myopic, optimal, score, uniform
from ehrx_gym.wrappers import MaskInObservation
from support import BEYOND, LISTS, MARKOV, MODES, python, random_policy

pytestmark = pytest.mark.filterwarnings("ignore:the agent picks a masked action")
LINKS = {"paper": Link(), "non-adaptive": Link("non_adaptive"), "spells": MARKOV, **BEYOND}
BY_HAND = {
    "logits": lambda row, mask: softmax(np.where(mask, row, -np.inf)),
    "values": lambda row, mask: np.where(mask, row, -np.inf).argmax(),
    "probabilities": lambda row, mask: row,
    "action": lambda row, mask: row,
}


class Net(nn.Module):
    def __init__(self, link, mode="features", output="logits"):
        super().__init__()
        torch.manual_seed(0)
        space = gym.make(ENV_ID, link=link, observation=mode).observation_space
        first = nn.Embedding(space.n, 16) if mode == "index" else nn.Linear(space.shape[0], 16)
        self.layers = nn.Sequential(first, nn.Dropout(0.5), nn.BatchNorm1d(16), nn.Tanh(), nn.Linear(16, 4))
        self.layers[-1].bias.data += torch.tensor([-0.3, 0, 0.2, 0.2])  # so that it does not only idle
        self.output, self.batches = output, []

    def forward(self, batch):
        self.batches.append(len(batch))
        rows = self.layers(batch)
        return {"probabilities": rows.softmax(-1), "action": rows.argmax(-1)}.get(self.output, rows)


def assert_agrees(exact, policy, tolerance=1e-5):
    result, best = evaluate(policy), optimal.best_reward(policy.link).reward
    lowest = evaluate(myopic(policy.link)).reward()
    np.testing.assert_allclose(exact.policy.probabilities, policy.probabilities, atol=tolerance)
    assert (exact.pdp, exact.throughput, exact.reward, exact.regret, exact.gap_closed) == pytest.approx(
        (
            *(result.pdp, result.throughput, result.reward(), best - result.reward()),
            (result.reward() - lowest) / (best - lowest),
        ),
        rel=10 * tolerance,
    )


def one_by_one(net, mode):
    net = copy.deepcopy(net).eval()
    kind = torch.long if mode == "index" else torch.float32
    return torch.no_grad()(lambda obs: net(torch.as_tensor(obs, dtype=kind)[None])[0].numpy())


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_each_kind_of_agent_on_each_kind_of_link(name):
    link = LINKS[name]
    table = random_policy(link, 0)
    assert_agrees(score(table), table, 1e-12)
    assert_agrees(score(lambda state: table.probabilities[tuple(state)], link), table, 1e-12)
    states = np.argwhere(np.ones(link.state_shape))
    envs = gym.make_vec(ENV_ID, len(states), link=link, observation="features")
    observations, masks = torch.as_tensor(envs.reset(options={"state": states})[0]), envs.action_masks()
    net, model = (
        Net(link),
        MaskablePPO("MlpPolicy", gym.make(ENV_ID, link=link, observation="features"), seed=0),
    )
    scores = score(net, link, observation="features", output="logits"), score(model, link)
    with torch.no_grad():
        tables = (
            softmax(np.where(masks, net.eval()(observations), -np.inf), axis=1),
            model.policy.get_distribution(observations, masks).distribution.probs.numpy(),
        )
    for exact, by_hand in zip(scores, tables, strict=True):
        assert_agrees(exact, Policy(link, by_hand.reshape(*link.state_shape, 4)))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("output", BY_HAND)
def test_each_output_of_a_module_or_a_function(output, mode):
    net = Net(link := Link(), mode, output)
    ask = one_by_one(net, mode)
    policy = Policy.from_callable(
        link, lambda obs, mask: BY_HAND[output](ask(obs), mask), observation=mode, with_mask=True
    )
    for agent in (net, ask):
        assert_agrees(score(agent, link, observation=mode, output=output), policy)


def test_a_module_is_asked_in_evaluation_mode_and_left_as_it_was():
    net = Net(Link()).double()
    net.layers[2].eval()
    before, generator = copy.deepcopy(net.state_dict()), torch.get_rng_state()
    first = score(net, observation="features", output="logits")
    assert net.batches == [128] * 4  # a trial of the call, all states, and each half again
    assert [each.training for each in net.layers] == [True, True, False, True, True]
    assert all(torch.equal(value, before[key]) for key, value in net.state_dict().items())
    assert torch.equal(generator, torch.get_rng_state())
    assert first == score(net, observation="features", output="logits")


def test_a_module_gets_its_batch_on_its_own_device():
    class Elsewhere(nn.Linear):
        def forward(self, batch):
            assert (batch.device.type, batch.dtype) == ("meta", torch.bfloat16)
            return torch.zeros(len(batch), 4, dtype=torch.bfloat16)

    net = Elsewhere(3, 4, device="meta", dtype=torch.bfloat16)
    assert score(net, output="logits").policy == uniform(Link())


def test_an_actor_critic_a_distribution_and_a_module_that_takes_the_mask():
    class Variant(Net):
        def forward(self, batch, mask):
            logits = self.layers(batch).masked_fill(~mask, -torch.inf)
            return self.output(logits), torch.zeros(len(batch))

    expected = score(Net(Link()), observation="features", output="logits")
    for form, output in (
        (lambda x: x, "logits"),
        (lambda x: torch.distributions.Categorical(logits=x), None),
    ):
        assert_agrees(
            score(Variant(Link(), output=form), observation="features", output=output), expected.policy
        )
    with pytest.warns(RuntimeWarning, match="gave two different answers"):
        score(Variant(Link(), output=lambda x: x.softmax(-1).multinomial(1)), observation="features")


@pytest.mark.parametrize(
    ("algorithm", "mode", "preset"),
    [
        (PPO, "state", None),
        (A2C, "index", None),
        (DQN, "features", None),
        (QRDQN, "state", None),
        (MaskablePPO, "index", "gymnasium"),
        (MaskedDQN, "features", "tianshou"),
    ],
)
def test_a_models_greedy_policy_is_that_of_its_predict(algorithm, mode, preset):
    env = gym.make(ENV_ID, observation=mode)
    env = MaskInObservation(env, preset) if preset else env
    small = {"buffer_size": 10} if "DQN" in algorithm.__name__ else {}
    model = algorithm("MultiInputPolicy" if preset else "MlpPolicy", env, seed=1, **small)

    def greedy(obs, mask):
        if not preset:
            return model.predict(obs, deterministic=True)
        joined = {key: mask if "mask" in key else obs for key in env.observation_space}
        return model.predict(joined, action_masks=mask, deterministic=True)

    policy = Policy.from_callable(Link(), greedy, observation=mode, with_mask=True)
    model.policy.set_training_mode(True)
    assert score(model, output="action").policy == policy != myopic(Link()) and model.policy.training
    assert (score(model).policy == policy) == bool(small)


@pytest.mark.slow
def test_a_stock_model_is_masked_only_on_request_and_keeps_its_normaliser():
    envs = VecNormalize(DummyVecEnv([lambda: gym.make(ENV_ID, observation="features")]))
    model = PPO("MlpPolicy", envs, n_steps=64, n_epochs=2, learning_rate=0.01, seed=0).learn(64)

    @torch.no_grad()
    def logits(obs):
        return model.policy.get_distribution(torch.tensor(envs.normalize_obs(obs))[None]).distribution.logits[
            0
        ]

    assert_agrees(
        score(model), Policy.from_callable(Link(), lambda obs: logits(obs).exp(), observation="features")
    )
    assert_agrees(
        score(model, output="logits"), score(logits, observation="features", output="logits").policy
    )


def test_the_warning_gives_the_share_of_slots_with_a_masked_action():
    env, masked = gym.make(ENV_ID, max_episode_steps=-1), 0
    env.reset(seed=0)
    for _ in range(50_000):
        masked += env.step(3)[4]["invalid_action"]
    with pytest.warns(RuntimeWarning, match="masked action in") as caught:
        score(lambda state: 3)
    assert int(str(caught[0].message).split("%")[0].split()[-1]) == pytest.approx(masked / 500, abs=1.5)
    with warnings.catch_warnings(action="error"):
        assert score(lambda state: [0, 1, 2, 3], output="values").policy == myopic(Link())


@pytest.mark.parametrize(
    ("make", "keywords", "message"),
    [
        (
            lambda: nn.Linear(20, 4),
            {"output": "logits"},
            'takes 20 inputs, but a "state" .* has 3; give observation="features"',
        ),
        (
            lambda: nn.Linear(9, 4),
            {"observation": "features", "output": "logits"},
            "takes 9 inputs.* has 20; give the link.* trained on$",
        ),
        (
            lambda: nn.Linear(25, 4),
            {"observation": "features", "output": "logits"},
            r"takes 25 inputs.* has 20; .*on a smaller battery, give \[trained_link, link\]",
        ),
        (lambda: nn.Embedding(9, 4), {"observation": "index", "output": "logits"}, "index out of range"),
        (lambda: nn.Linear(3, 5), {"output": "values"}, r"four values for each state, got shape \(128, 5\)"),
        (lambda: nn.Linear(3, 4), {"output": "action"}, r"one action for each state, got shape \(128, 4\)"),
        (nn.Module, {}, "has no forward"),
        (lambda: nn.Linear(3, 1), {}, "a whole number from 0 to 3"),
        (lambda: nn.Linear(3, 4), {}, "say what the module's four outputs are"),
        (lambda: nn.Linear(3, 4), {"output": "probabilities"}, 'do not sum to 1; give output="logits"'),
        (lambda: nn.Linear(3, 4), {"output": "logit"}, "did you mean 'logits'"),
        (lambda: lambda state: [np.nan] * 4, {"output": "values"}, "NaN or infinite"),
        (lambda: lambda state: [1, 2], {"output": "logits"}, r"four logits for each state, got \[1, 2\]"),
        (
            lambda: PPO("MlpPolicy", ENV_ID),
            {"link": Link(battery_capacity=9)},
            "give the link that it was trained on",
        ),
        (lambda: RecurrentPPO("MlpLstmPolicy", gym.make(ENV_ID, observation="features")), {}, "RegretMeter"),
        (lambda: myopic(Link()), {"min_throughput": 0.5}, "the highest possible"),
    ],
)
def test_what_does_not_fit_gets_one_line(make, keywords, message):
    with pytest.raises(ValueError, match=message) as caught:
        score(make(), **keywords)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "make", [lambda **given: gym.make(ENV_ID, **given), lambda **given: BatchedVecEnv(2, **given)]
)
def test_a_model_is_scored_on_the_link_of_its_environment(make):
    model = MaskablePPO("MlpPolicy", make(feedback_cost=3, drop_penalty=20), seed=0)
    with pytest.warns(RuntimeWarning, match="drop_penalty=20, but it is scored at 5"):
        assert score(model).policy.link == Link(feedback_cost=3)
    with warnings.catch_warnings(action="error"):
        assert score(model, Link(), drop_penalty=20).policy.link == Link()


@pytest.mark.parametrize(
    ("make", "mode", "message"),
    [
        (lambda: nn.GRUCell(3, 4), "state", "is recurrent"),
        (lambda: nn.Embedding(168, 4), "index", "embeds 168 indices, but this link has 128 states"),
        (lambda: nn.Sequential(nn.Linear(3, 4), nn.Softmax(1)), "state", "look like probabilities"),
    ],
)
def test_a_module_that_runs_but_does_not_fit_is_warned_of(make, mode, message):
    with pytest.warns(RuntimeWarning, match=message):
        score(make(), observation=mode, output="logits")


def test_under_a_floor_a_policy_that_misses_it_closes_no_gap():
    best, slow = optimal.solve(Link(), 0.38), optimal.solve(Link(), 0.37)
    met, missed = (score(each.policy, min_throughput=0.38) for each in (best, slow))
    assert (met.gap_closed, met.regret, met.shortfall) == pytest.approx((1, 0, 0), abs=1e-9)
    assert missed.gap_closed is None and missed.shortfall == pytest.approx(0.01) and missed.pdp < met.pdp
    assert (met.floor_held, missed.floor_held) == (True, False) and "floor_held" in missed._repr_html_()
    assert score(best.policy).shortfall is None
    with pytest.raises(TypeError, match=r"a solution's \.policy"):
        score(best)


def test_a_policy_is_carried_to_another_link_and_its_score_is_a_value(tmp_path):
    (other := Link(battery_capacity=20)).save(tmp_path / "link.toml")
    exact = score(myopic(Link()), tmp_path / "link.toml", drop_penalty=2)
    assert exact.reward == evaluate(myopic(Link()), other).reward(2)
    assert pickle.loads(pickle.dumps(exact)) == exact
    assert "<th>gap_closed</th>" in (page := exact._repr_html_()) and "<img" in page and "None" not in page


def test_a_function_is_scored_without_torch():
    code = "import sys, ehrx_gym; ehrx_gym.score(lambda state: 0); print('torch' in sys.modules)"
    assert python("-c", code).stdout == "False\n"


@pytest.mark.parametrize("mode", MODES)
def test_on_a_list_of_links_an_agent_is_scored_as_the_environment_shows_it(mode):
    links = LISTS["plain"]
    net, env = Net(links[1], mode).eval(), gym.make(ENV_ID, links=links, observation=mode)
    exact = score(net, links, observation=mode, output="logits", drop_penalty=3)
    results = []
    for index, link in enumerate(links):
        table = np.zeros((*link.state_shape, 4))
        for state in np.ndindex(link.state_shape):
            obs, info = env.reset(options={"state": state, "link_index": index})
            batch = torch.as_tensor(obs, dtype=torch.long if mode == "index" else torch.float)[None]
            table[state] = BY_HAND["logits"](net(batch)[0].detach().double().numpy(), info["action_mask"])
        results.append(evaluate(Policy(link, table)))
    rewards = [result.reward(3) for result in results]
    assert [each.reward for each in exact.by_link] == pytest.approx(rewards, rel=1e-5)
    best = np.mean([optimal.best_reward(link, 3).reward for link in links])
    base = np.mean([evaluate(myopic(link)).reward(3) for link in links])
    assert (exact.pdp, exact.regret, exact.gap_closed) == pytest.approx(
        (
            np.mean([each.pdp for each in results]),
            best - np.mean(rewards),
            (np.mean(rewards) - base) / (best - base),
        ),
        rel=1e-4,
    )
    assert exact.policy.link == links[1] and exact.shortfall is None and "by_link" not in exact._repr_html_()


def test_a_policy_is_carried_to_each_link_and_must_hold_a_floor_on_all():
    links = [Link(), {"battery_capacity": 20}, {"channel": 0.62}]
    policy = optimal.solve(Link(), 0.38).policy
    exact = score(policy, links=links, min_throughput=0.38)
    assert exact.by_link == tuple(score(policy, link, min_throughput=0.38) for link in links)
    assert (exact.floor_held, exact.gap_closed) == (False, None)
    assert exact.shortfall == pytest.approx(exact.by_link[2].shortfall / 3)
    held = score(policy, links[:1], min_throughput=0.38)
    assert (held.floor_held, held.gap_closed, len(held.by_link)) == (True, pytest.approx(1), 1)
    with pytest.raises(optimal.InfeasibleError, match=r"^links\[1\]: no policy"):
        score(policy, [Link(), {"channel": 0.1}], min_throughput=0.38)
    with pytest.raises(ValueError, match="links is empty"):
        score(policy, [])


@pytest.mark.parametrize("native", [True, False])
def test_a_model_that_was_trained_across_links_is_scored_on_them(native):
    keywords = {"links": LISTS["plain"], "change_every": 5, "observation": "features", "on_invalid": "raise"}
    envs = BatchedVecEnv(4, **keywords) if native else DummyVecEnv([lambda: gym.make(ENV_ID, **keywords)] * 4)
    model = MaskablePPO("MlpPolicy", envs, n_steps=16, batch_size=32, n_epochs=1, seed=0).learn(128)
    exact = score(model)
    assert score(model, LISTS["plain"][0]) == exact.by_link[0] == score(model, LISTS["plain"][:1]).by_link[0]
    for other in (Link(battery_capacity=40), Link(harq="chase")):
        with pytest.raises(ValueError, match="same components and no larger battery"):
            score(model, other)
    assert [each.policy.link for each in exact.by_link] == LISTS["plain"] and exact == score(
        model, LISTS["plain"]
    )


def test_a_wrappers_own_list_of_links_is_not_taken_for_the_environments():
    env = gym.Wrapper(gym.make(ENV_ID, channel=0.4))
    env.links = (Link(), Link(channel=0.9))
    assert score(MaskablePPO("MlpPolicy", env, seed=0)).policy.link == Link(channel=0.4)


def test_a_score_prints_its_metrics_rounded_and_leaves_out_those_that_it_lacks():
    assert str(score(myopic(Link()))) == (
        "pdp 0.083687, throughput 0.41884, reward 0.22758, regret 0.11363, gap_closed 0"
    )
    assert str(score(myopic(Link()), min_throughput=0.38)).endswith(", shortfall 0, floor_held True")
