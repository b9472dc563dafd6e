"""The constrained form of the environment, and the meters under a floor."""

import contextlib
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

from ehrx_gym import ENV_ID, Link, MarkovChannel, evaluate, export, optimal
from ehrx_gym.chains.tables import true_tables
from ehrx_gym.evaluation import long_run
from ehrx_gym.wrappers import RegretMeter, ThroughputFloor, VectorRegretMeter, VectorThroughputFloor, readings
from support import BEYOND, MARKOV, random_link, random_policy

LINKS = {
    "paper": Link(),
    "non-adaptive": Link("non_adaptive"),
    "no feedback": Link("no_feedback"),
    "markov": MARKOV,
    "short memory": Link(channel=MarkovChannel.on_off(0.4, 12, memory=2)),
    **BEYOND,
}
RATES = ("metered_throughput", "metered_drop_rate")
lenient = pytest.mark.filterwarnings("ignore:the floor .* does not bind", "ignore:.*raise memory")


def halfway(link):
    return (optimal.solve(link).throughput + optimal.max_throughput(link)) / 2


def play(policy, level, count, steps):
    """Each reading as [step, environment]."""
    envs = VectorRegretMeter(gym.make_vec(ENV_ID, count, link=policy.link, max_episode_steps=-1), level)
    (observations, _), slots = envs.reset(seed=0), []
    policy.seed(0)
    for _ in range(steps):
        observations, *_, info = envs.step(policy.predict(observations)[0])
        slots.append([info[name] for name in ("regret", *RATES)])
    return np.swapaxes(slots, 0, 1)


@lenient
@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_the_metered_means_of_a_random_policy_are_its_exact_rates(link):
    policy = random_policy(link, 1)
    exact, metered = evaluate(policy), play(policy, halfway(link), 1000, 400)[1:, 100:].mean(axis=1)
    errors = metered.std(axis=1) / np.sqrt(1000)
    assert (abs(metered.mean(axis=1) - [exact.throughput, exact.drop_rate]) <= 4 * errors + 1e-9).all()
    assert errors.max() < 0.001


@lenient
@pytest.mark.parametrize("link", [*map(random_link, range(12)), MARKOV, BEYOND["harq and spells"]])
def test_the_readings_average_exactly_to_any_policys_rates_and_regret(link):
    level, policy = halfway(link), random_policy(link, 2)
    exact, best = evaluate(policy), optimal.solve(link, level)
    means = (readings.table(link, 5.0, level)[:, 0] * exact.occupation.reshape(-1, 4)).sum(axis=(1, 2))
    expected = [best.reward - exact.reward(best.penalty), exact.throughput, exact.drop_rate]
    assert means == pytest.approx(expected, rel=1e-6, abs=1e-8)


@lenient
def test_the_rates_stay_exact_where_the_receiver_has_forgotten_the_channel():
    link = LINKS["short memory"]
    policy, tables = random_policy(link, 3), true_tables(link)
    exact, shares = long_run(policy)
    receiver, _, aux = tables.layout.split(np.arange(len(shares)))
    seen = receiver * 4 + tables.aux.shown[aux]
    hidden = (tables.aux.latest @ tables.aux.transition[:-1])[aux]
    rates = readings.table(link, 5.0, halfway(link))[1:, :, seen]
    means = np.einsum("rhsa,sh,sa,s->r", rates, hidden, policy.probabilities.reshape(-1, 4)[seen], shares)
    assert means == pytest.approx([exact.throughput, exact.drop_rate], rel=1e-9)


def test_the_optimal_policy_reads_its_own_rates_in_every_state():
    best = optimal.solve(Link(), 0.38)
    table, chances = readings.table(Link(), 5.0, 0.38)[:, 0], best.policy.probabilities.reshape(-1, 4)
    reached = best.evaluation.occupation.reshape(-1, 4).any(axis=1)
    means = (table * chances).sum(axis=-1)[:, reached]
    assert np.abs(means - [[0], [0.38], [best.evaluation.drop_rate]]).max() < 1e-9


def test_the_wrappers_problem_has_the_papers_optimum():
    from scipy.optimize import linprog

    mdp, env = export.arrays(Link()), ThroughputFloor(gym.make(ENV_ID), 0.38)
    count = len(mdp.initial)
    flows = np.repeat(np.eye(count), 4, axis=1) - mdp.transitions.transpose(2, 1, 0).reshape(count, -1)
    costs, balance = 1 - mdp.decodes.reshape(1, -1), np.vstack([flows, np.ones(4 * count)])
    drops = linprog(mdp.drops.ravel(), costs, [env.cost_limit], balance, np.eye(count + 1)[-1]).fun
    assert drops / (0.38 + drops) == pytest.approx(optimal.solve(Link(), 0.38).pdp, rel=1e-6)


def test_the_reward_is_the_drops_and_the_cost_the_slots_without_a_decode():
    env = ThroughputFloor(gym.wrappers.Autoreset(gym.make(ENV_ID, max_episode_steps=50)), 0.38)
    plain = gym.make(ENV_ID)
    assert env.reset(seed=1)[1]["cost"] == 0 and plain.reset(seed=1)
    slots = [(env.step(step // 25 * 2), plain.step(step // 25 * 2)[4]) for step in range(50)]
    found = {(ours[1], ours[4]["cost"], info["decoded"], info["dropped"]) for ours, info in slots}
    assert found == {(0, 0, True, False), (0, 1, False, False), (-1, 1, False, True)}
    assert env.step(2)[4]["cost"] == 0  # this step only resets
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(ThroughputFloor(gym.make(ENV_ID), 0.38), skip_render_check=True)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["native", "sync", "async"])
def test_a_batch_reports_what_single_wrappers_do(mode, kind):
    keywords = {"link": BEYOND["all"], "max_episode_steps": 6}
    if kind == "native":
        envs = gym.make_vec(ENV_ID, 2, autoreset_mode=mode, **keywords)
    else:
        envs = gym.make_vec(ENV_ID, 2, kind, {"autoreset_mode": mode}, **keywords)
    level = halfway(BEYOND["all"])
    envs = VectorRegretMeter(VectorThroughputFloor(envs, level))
    singles = gym.vector.SyncVectorEnv(
        [lambda: RegretMeter(ThroughputFloor(gym.make(ENV_ID, **keywords), level))] * 2, autoreset_mode=mode
    )
    assert envs.reset(seed=[3, 4])[1].keys() == singles.reset(seed=[3, 4])[1].keys()
    for step in range(30):
        (_, rewards, _, ended, ours), theirs = (each.step([2, step % 4]) for each in (envs, singles))
        last = theirs[4].get("final_info", theirs[4])
        assert rewards.tolist() == theirs[1].tolist() and ours["cost"].tolist() == theirs[4]["cost"].tolist()
        assert ours.get("final_info", ours)["cost"].tolist() == last["cost"].tolist()
        for name in ("regret", *RATES):
            for key in (name, f"mean_{name}") if ended.any() else (name,):
                assert ours[key] == pytest.approx(last[key]) and ours[f"_{key}"].all()
        if ended.any() and mode is AutoresetMode.DISABLED:
            envs.reset(options={"reset_mask": ended}), singles.reset(options={"reset_mask": ended})
    envs.close()


def test_meters_with_different_floors_share_an_environment():
    def last(env):
        env.reset(seed=0)
        return [env.step(step % 4)[4] for step in range(9)][-1]

    base = gym.make(ENV_ID)
    alone = [last(RegretMeter(gym.make(ENV_ID), level))["regret"] for level in (None, 0.3, 0.4)]
    assert [last(RegretMeter(base, level))["regret"] for level in (None, 0.3, 0.4)] == alone
    assert last(RegretMeter(RegretMeter(gym.make(ENV_ID)), 0.3))["regret"] == alone[1]
    assert len(set(alone)) == 3


@pytest.mark.filterwarnings("error")
def test_the_wrappers_survive_their_spec_and_a_pickle():
    env = RegretMeter(ThroughputFloor(gym.make(ENV_ID), np.float32(0.375)))
    spec = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
    results = set()
    for twin in (env, gym.make(spec), pickle.loads(pickle.dumps(env))):
        twin.reset(seed=0, options={"state": (15, 3, 0)})
        _, reward, _, _, info = twin.step(0)
        results.add((reward, twin.get_wrapper_attr("cost_limit"), *(info[name] for name in RATES)))
    assert len(results) == 1 and results.pop()[:2] == (-1, 0.625)


MAKERS = [
    lambda level: ThroughputFloor(gym.make(ENV_ID), level),
    lambda level: RegretMeter(gym.make(ENV_ID), level),
    lambda level: VectorThroughputFloor(gym.make_vec(ENV_ID, 2), level),
    lambda level: VectorRegretMeter(gym.make_vec(ENV_ID, 2, "sync"), level),
]


@pytest.mark.parametrize("make", MAKERS)
def test_a_bad_floor_is_refused_in_one_line(make):
    with pytest.raises(
        optimal.InfeasibleError, match=r"^no policy reaches .* 0\.5: .* 0\.4248\d+; lower .*$"
    ):
        make(0.5)
    for level in (-0.1, float("nan"), "0.3"):
        with pytest.raises((ValueError, TypeError), match="min_throughput"):
            make(level)


@pytest.mark.parametrize("make", MAKERS[1::2])
def test_a_floor_that_does_not_bind_gets_a_warning(make, recwarn):
    free = optimal.solve(Link()).throughput
    make(free), make(free + 0.001)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match=f"does not bind.*{free:.5f}") as caught:
        make(free - 0.001)
    assert [each.filename for each in caught] == [__file__]


def test_misuse_is_explained():
    class Twice(gym.Wrapper):
        def step(self, action):
            return self.env.step(action) and self.env.step(action)

    with pytest.raises(TypeError, match="use VectorThroughputFloor"):
        ThroughputFloor(gym.make_vec(ENV_ID, 2), 0.3)
    with pytest.raises(TypeError, match="use ThroughputFloor"):
        VectorThroughputFloor(gym.make(ENV_ID), 0.3)
    (env := ThroughputFloor(Twice(gym.make(ENV_ID)), 0.3)).reset()
    with pytest.warns(RuntimeWarning, match="under the wrapper that repeats"):
        env.step(0)
    assert ThroughputFloor(gym.make(ENV_ID, harvest_trace=[9]), 0.6).cost_limit == 0.4


def test_a_floor_over_a_meter_that_has_none_warns():
    with pytest.warns(RuntimeWarning, match="put the meter over the floor"):
        ThroughputFloor(RegretMeter(gym.make(ENV_ID)), 0.38)
    with pytest.warns(RuntimeWarning, match="put the meter over the floor"):
        VectorThroughputFloor(VectorRegretMeter(gym.make_vec(ENV_ID, 2)), 0.38)


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_a_batchs_meter_takes_the_floor_that_all_its_environments_have(kind):
    def batch(*floors):
        return kind(
            [lambda at=at: ThroughputFloor(gym.make(ENV_ID), at) if at else gym.make(ENV_ID) for at in floors]
        )

    with contextlib.closing(VectorRegretMeter(batch(0.38, 0.38))) as envs:
        assert envs.min_throughput == 0.38 and "metered_throughput" in envs.reset(seed=0)[1]
    for other in (0.3, None):
        with (
            contextlib.closing(batch(0.38, other)) as envs,
            pytest.raises(ValueError, match="different floors"),
        ):
            VectorRegretMeter(envs)
