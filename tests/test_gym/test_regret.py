import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from ehrx_gym import ENV_ID, Action, Link, evaluate, optimal
from ehrx_gym.wrappers import LinkStatistics, MaskInObservation, RegretMeter, VectorRegretMeter
from support import BEYOND, MARKOV, MODES, random_link, random_policy

LINKS = {"paper": Link(), "markov": MARKOV, **BEYOND}


def run(envs, act, steps):
    """The regrets and rewards, as [step, environment]."""
    observations, info = envs.reset(seed=0)
    slots = []
    for _ in range(steps):
        observations, rewards, _, _, info = envs.step(act(observations, info))
        slots.append((info["regret"], rewards))
    return np.swapaxes(slots, 0, 1)


def metered(link, count, **keywords):
    return VectorRegretMeter(gym.make_vec(ENV_ID, count, link=link, max_episode_steps=-1, **keywords))


def agree(by_environment, expected):
    error = by_environment.std() / np.sqrt(len(by_environment))
    return abs(by_environment.mean() - expected) < 4 * error < 0.01


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_the_mean_is_the_exact_regret_of_a_table(link):
    policy = random_policy(link, 1)
    policy.seed(0)
    regrets, _ = run(metered(link, 500, drop_penalty=3), lambda obs, _: policy.predict(obs)[0], 600)
    exact = optimal.best_reward(link, 3).reward - evaluate(policy).reward(3)
    assert regrets.min() >= 0 and agree(regrets[100:].mean(axis=0), exact)


@pytest.mark.parametrize("link", [*LINKS.values(), *map(random_link, range(40))])
def test_an_optimal_policy_loses_nothing_on_any_step(link):
    policy = optimal.best_reward(link).policy
    assert not run(metered(link, 50), lambda obs, _: policy.predict(obs)[0], 100)[0].any()


@pytest.mark.parametrize("link", [Link(), BEYOND["sampled"]])
def test_the_mean_matches_the_rewards_of_an_agent_with_memory(link):
    def sulking(_, info):  # idles after a slot that spent energy and decoded nothing
        wanted = (info["action_mask"] * np.arange(4)).argmax(axis=1)
        return wanted * ~((info["energy_spent"] > 0) & ~info["decoded"])

    regrets, rewards = run(metered(link, 1000), sulking, 1100)[:, 100:]
    assert regrets.mean() > 0.01 and agree((regrets + rewards).mean(axis=0), optimal.best_reward(link).reward)


def test_a_masked_action_is_charged_as_idling():
    env, lost = RegretMeter(gym.make(ENV_ID)), []
    for action in (Action.ACK, Action.IDLE):
        env.reset(seed=0, options={"state": (15, 3, 0)})
        lost.append(env.step(action)[4]["regret"])
    assert lost == [-optimal.best_reward(Link()).advantage[15, 3, 0, Action.IDLE]] * 2 and lost[0] > 1


@pytest.mark.parametrize("mode", MODES)
def test_other_wrappers_do_not_mislead_the_meter(mode):
    plain = RegretMeter(gym.make(ENV_ID, max_episode_steps=30))
    inner = gym.wrappers.FlattenObservation(
        MaskInObservation(gym.make(ENV_ID, observation=mode, max_episode_steps=30))
    )
    inner = gym.wrappers.TransformAction(gym.wrappers.NormalizeReward(inner), lambda action: 3 - action, None)
    wrapped = gym.wrappers.RecordEpisodeStatistics(RegretMeter(inner))
    for seed in range(2):
        plain.reset(seed=seed), wrapped.reset(seed=seed)
        infos = [(plain.step(step % 4)[4], wrapped.step(3 - step % 4)[4]) for step in range(30)]
        assert all(ours["regret"] == theirs["regret"] for ours, theirs in infos)
        assert ["mean_regret" in info for _, info in infos] == [False] * 29 + [True]
        assert infos[-1][1]["mean_regret"] == pytest.approx(np.mean([info["regret"] for info, _ in infos]))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["native", "sync", "async"])
def test_a_batch_reports_what_single_meters_do(mode, kind):
    keywords = {"link": BEYOND["current"], "max_episode_steps": 5}
    if kind == "native":
        envs = gym.make_vec(ENV_ID, 2, autoreset_mode=mode, **keywords)
    else:
        envs = gym.make_vec(ENV_ID, 2, kind, {"autoreset_mode": mode}, **keywords)
    envs = VectorRegretMeter(gym.wrappers.vector.TransformReward(envs, lambda rewards: 2 * rewards))
    single = RegretMeter(gym.make(ENV_ID, **keywords))
    envs.reset(seed=[3, 4]), single.reset(seed=4)
    for step in range(20):
        *_, truncated, info = envs.step(np.full(2, step % 3))
        expected = single.step(step % 3)[4]
        assert info["regret"][1] == expected["regret"] and ("mean_regret" in info) == truncated.any()
        if truncated.any():
            assert info["_mean_regret"].all() and info["mean_regret"][1] == pytest.approx(
                expected["mean_regret"]
            )
            single.reset()
            if mode is AutoresetMode.NEXT_STEP:
                assert not envs.step(np.zeros(2, int))[4]["regret"].any()
            elif mode is AutoresetMode.DISABLED:
                envs.reset(options={"reset_mask": truncated})
    envs.close()


def test_a_meter_survives_its_spec_and_a_pickle():
    env = RegretMeter(gym.make(ENV_ID, drop_penalty=2))
    twins = [
        env,
        gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())),
        pickle.loads(pickle.dumps(env)),
    ]
    for twin in twins:
        twin.reset(seed=0, options={"state": (15, 3, 0)})
    [lost] = {twin.step(0)[4]["regret"] for twin in twins}
    assert lost == -optimal.best_reward(Link(), 2).advantage[15, 3, 0, 0]


def test_misuse_is_explained():
    with pytest.raises(TypeError, match="use VectorRegretMeter"):
        RegretMeter(gym.make_vec(ENV_ID, 2))
    with pytest.raises(TypeError, match="use RegretMeter"):
        VectorRegretMeter(gym.make(ENV_ID))
    with pytest.warns(RuntimeWarning, match="not what it loses on the trace"):
        RegretMeter(gym.make(ENV_ID, harvest_trace=[1, 2]))
    assert "regret" not in gym.make(ENV_ID).reset()[1]


class Repeat(gym.Wrapper):
    """Plays an action `action + 1` times, and two idle slots in each reset. It keeps each slot's loss."""

    def reset(self, **keywords):
        self.env.reset(**keywords)
        observation, *_, info = self._play(0, 2)
        return observation, info

    def step(self, action):
        return self._play(action, action + 1)

    def _play(self, action, count):
        self.seen = []
        for _ in range(count):
            result = self.env.step(action)
            self.seen.append(result[4].get("regret"))
            if result[3]:
                break
        return result


class NewLink(gym.Wrapper):
    """Each reset makes the link of the next decode probability."""

    def __init__(self, **keywords):
        super().__init__(gym.make(ENV_ID, **keywords))
        self.keywords, self.resets = keywords, 0

    def reset(self, *, seed=None, options=None):
        self.env = gym.make(ENV_ID, channel=(0.3, 0.9)[self.resets % 2], **self.keywords)
        self.resets += 1
        return self.env.reset(seed=self.resets)


class Pool(gym.Wrapper):
    """Each reset changes to the other of two environments."""

    def __init__(self, **keywords):
        super().__init__(gym.make(ENV_ID, **keywords))
        self.other = gym.make(ENV_ID, **keywords)

    def reset(self, **keywords):
        self.env, self.other = self.other, self.env
        return self.env.reset(**keywords)


def idle_losses(channel, seed, slots):
    env = RegretMeter(gym.make(ENV_ID, channel=channel))
    env.reset(seed=seed)
    return [env.step(0)[4]["regret"] for _ in range(slots)]


def test_every_slot_of_a_repeated_action_is_counted():
    repeating = Repeat(gym.make(ENV_ID, max_episode_steps=41))
    env = RegretMeter(RegretMeter(repeating))
    for seed in range(2):
        info, slots = env.reset(seed=seed)[1], list(repeating.seen)
        while "mean_regret" not in info:
            info = env.step(len(slots) % 4)[4]
            assert info["regret"] == pytest.approx(sum(repeating.seen))
            slots += repeating.seen
        assert len(slots) == 41 and 0 < info["mean_regret"] == pytest.approx(np.mean(slots))


@pytest.mark.parametrize(
    ("kind", "mode"), [("sync", "NextStep"), ("sync", "Disabled"), ("async", "NextStep")]
)
def test_a_batch_counts_the_repeats_of_its_environments(kind, mode):
    batch = gym.make_vec(ENV_ID, 2, kind, {"autoreset_mode": mode}, [Repeat], max_episode_steps=14)
    envs, single = VectorRegretMeter(batch), RegretMeter(Repeat(gym.make(ENV_ID, max_episode_steps=14)))
    envs.reset(seed=[3, 4]), single.reset(seed=4)
    for _ in range(4):
        info, expected = envs.step(np.array([0, 2]))[4], single.step(2)[4]
        assert info["regret"][1] == pytest.approx(expected["regret"])
    assert info["_mean_regret"].tolist() == [False, True]
    assert 0 < info["mean_regret"][1] == pytest.approx(expected["mean_regret"])
    envs.close()


def test_a_native_batch_counts_a_repeating_vector_wrapper():
    class Twice(gym.vector.VectorWrapper):
        def step(self, actions):
            return self.env.step(actions) and self.env.step(actions)

    twice, once = (gym.make_vec(ENV_ID, 3, max_episode_steps=20) for _ in range(2))
    twice, once, idle = VectorRegretMeter(Twice(twice)), VectorRegretMeter(once), np.zeros(3, int)
    twice.reset(seed=0), once.reset(seed=0)
    for _ in range(10):
        info, first, second = (envs.step(idle)[4] for envs in (twice, once, once))
        assert info["regret"] == pytest.approx(first["regret"] + second["regret"])
    assert info["mean_regret"] == pytest.approx(second["mean_regret"]) and info["mean_regret"].all()


def test_the_meter_follows_a_link_that_each_reset_replaces():
    env = RegretMeter(gym.wrappers.Autoreset(NewLink(max_episode_steps=9)))
    envs = VectorRegretMeter(gym.vector.SyncVectorEnv([lambda: NewLink(max_episode_steps=9)]))
    expected = [*idle_losses(0.3, 1, 9), 0.0, *idle_losses(0.9, 2, 9)]
    env.reset(), envs.reset()
    assert [env.step(0)[4]["regret"] for _ in expected] == expected
    assert [envs.step([0])[4]["regret"].item() for _ in expected] == expected


def test_slots_that_the_meter_cannot_count_are_refused():
    class Elsewhere(gym.Wrapper):
        def step(self, action):
            other = gym.make(ENV_ID)
            other.reset(seed=0)
            return other.step(action)

    for wrapped in (Repeat(NewLink()), Elsewhere(gym.make(ENV_ID))):
        with pytest.raises(RuntimeError, match="beneath the RegretMeter.*on each environment"):
            (env := RegretMeter(wrapped)).reset(), env.step(0)
    for kind in (NewLink, Pool):
        batch = gym.vector.SyncVectorEnv([partial(kind, max_episode_steps=1)], autoreset_mode="SameStep")
        with pytest.raises(RuntimeError, match="beneath the VectorRegretMeter.*on each environment"):
            (envs := VectorRegretMeter(batch)).reset(), envs.step([0])


def test_link_statistics_say_when_they_miss_slots():
    env = LinkStatistics(Repeat(gym.make(ENV_ID)))
    env.reset(seed=0)
    with pytest.warns(RuntimeWarning, match="under the wrapper that repeats"):
        env.step(2)
