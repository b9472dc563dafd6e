"""The experiment of docs/results.md: regret against the slots since a hidden link changed.

    python scripts/vary_links.py docs/images

It prints the page's table, and draws its figure. Every agent meets the same test links, harvests and channel
draws. No agent reads `link_index` or the regret meter.
"""

import math
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product, repeat
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from sb3_contrib import MaskablePPO
from scipy import stats
from stable_baselines3.common.vec_env import VecEnvWrapper

from ehrx_agents import BatchedVecEnv
from ehrx_agents.estimation import rules_of
from ehrx_agents.online.model_based import learn_model
from ehrx_agents.online.settings import ModelSettings
from ehrx_agents.threads import one_thread
from ehrx_baselines.plots import style
from ehrx_gym import ENV_ID, Action, Bernoulli, Link, Policy, myopic, optimal
from ehrx_gym.base.arrays import Array, Floats
from ehrx_gym.wrappers import RegretMeter, VectorRegretMeter

HARVEST_RATES, DECODE_PROBABILITIES = (0.2, 0.9), (0.3, 0.95)
MEAN_LINK = Link(harvest=Bernoulli(fmean(HARVEST_RATES)), channel=fmean(DECODE_PROBABILITIES))
EDGES = (0, 10, 20, 30, 40, 50, 65, 80, 100, 125, 150, 200, 250, 300, 400, 500)  # of the figure's bins
PERIOD = EDGES[-1]  # slots between changes


@dataclass(frozen=True)
class Plan:
    """The size of the experiment. The agents' settings were chosen on the links and runs of `seed=1000`."""

    seed: int = 0
    links: int = 256  # for training, and as many others for the test
    training_slots: int = 4_000_000
    training_envs: int = 512
    groups: int = 3  # of receivers in the test; each group has PPO agents that were trained for it alone
    receivers: int = 40  # in a group
    changes: int = 8  # that are scored for each receiver; its first link is not

    def keywords(self, test: bool) -> dict[str, Any]:
        rng = np.random.default_rng([self.seed, test])
        links = [
            Link(harvest=Bernoulli(rng.uniform(*HARVEST_RATES)), channel=rng.uniform(*DECODE_PROBABILITIES))
            for _ in range(self.links)
        ]
        return {"links": links, "change_every": PERIOD, "max_episode_steps": -1}

    @property
    def slots(self) -> int:
        return (1 + self.changes) * PERIOD

    def seeds(self, group: int) -> list[int]:
        return [self.seed + group * self.receivers + each for each in range(self.receivers)]


class Frames:
    """Appends to each observation whether each of the latest slots had a harvest, a decode or a failure."""

    def __init__(self, receivers: int, frames: int) -> None:
        self._past = np.zeros((receivers, frames, 3), dtype=np.float32)

    def __call__(self, observations: Array, actions: Array, info: dict[str, Array]) -> Array:
        failed = (actions >= Action.SAMPLE) & ~info["decoded"]
        frame = np.stack([(info["energy_harvested"] > 0) - 0.5, info["decoded"], failed], axis=-1)
        self._past = np.roll(self._past, 1, axis=1)
        self._past[:, :1] = 0.3 * frame[:, None]  # small, so that the many frames do not drown the state
        return np.hstack([observations, self._past.reshape(len(observations), -1)])


class Stacked(VecEnvWrapper):
    """`Frames` for training, in episodes that never end."""

    venv: BatchedVecEnv

    def __init__(self, venv: BatchedVecEnv, frames: int) -> None:
        width = gym.spaces.flatdim(venv.observation_space) + 3 * frames
        super().__init__(venv, gym.spaces.Box(-1.0, 1.0, (width,), np.float32))
        self._frames, self._actions = Frames(venv.num_envs, frames), np.zeros(venv.num_envs, dtype=int)

    def reset(self) -> Array:
        return self._frames(np.asarray(self.venv.reset()), self._actions, self.venv.last_info)

    def step_async(self, actions: Array) -> None:
        self._actions = actions
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        observations, *rest = self.venv.step_wait()
        return self._frames(np.asarray(observations), self._actions, self.venv.last_info), *rest


def metered(act: Callable[[Array, Array, dict[str, Array]], Array], plan: Plan, group: int) -> Floats:
    """The regret of `act(observations, latest actions, info)` in the test, as [receiver, slot]."""
    envs = VectorRegretMeter(
        gym.make_vec(ENV_ID, plan.receivers, observation="features", **plan.keywords(True))
    )
    observations, info = envs.reset(seed=plan.seeds(group))
    actions, regrets = np.zeros(plan.receivers, dtype=int), []
    for _ in range(plan.slots):
        actions = act(observations, actions, info)
        observations, _, _, _, info = envs.step(actions)
        regrets.append(info["regret"])
    return np.transpose(regrets)


def fixed(policy: Policy, plan: Plan, group: int) -> Floats:
    return metered(lambda observations, *_: policy.predict(observations)[0], plan, group)


def ppo(plan: Plan, group: int, frames: int, gamma: float, gae_lambda: float) -> Floats:
    batch = BatchedVecEnv(
        plan.training_envs, full_infos=False, observation="features", **plan.keywords(False)
    )
    model = MaskablePPO(
        "MlpPolicy",
        Stacked(batch, frames),
        learning_rate=lambda remaining: 3e-3 * max(remaining, 0.0),
        n_steps=32,
        batch_size=4 * plan.training_envs,
        n_epochs=2,
        gamma=gamma,
        gae_lambda=gae_lambda,
        ent_coef=0.003,
        seed=plan.seed + group,
        device="cpu",
    ).learn(plan.training_slots)
    stack = Frames(plan.receivers, frames)

    def act(observations: Array, actions: Array, info: dict[str, Array]) -> Array:
        seen = stack(observations, actions, info)
        return model.predict(seen, action_masks=info["action_mask"], deterministic=True)[0]

    return metered(act, plan, group)


class HiddenLinks:
    """One receiver of the test, in the form of the trial that an online learner takes."""

    drop_penalty, min_throughput = 5.0, None

    def __init__(self, slots: int, keywords: dict[str, Any]) -> None:
        self.slots, self._keywords = slots, keywords

    def env(self, observation: str = "state") -> gym.Env[Any, Any]:
        self.log = RegretLog(RegretMeter(gym.make(ENV_ID, observation=observation, **self._keywords)))
        return self.log


class RegretLog(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self.regrets: list[float] = []

    def step(self, action: Any) -> Any:
        *_, info = result = self.env.step(action)
        self.regrets.append(info.pop("regret"))
        return result


def model_based(plan: Plan, group: int, half_life: float) -> Floats:
    keywords, regrets = plan.keywords(True), []
    for seed in plan.seeds(group):
        trial = HiddenLinks(plan.slots, keywords)
        learn_model(trial, ModelSettings(), seed, rules_of(MEAN_LINK), half_life)
        regrets.append(trial.log.regrets)
    return np.array(regrets)


# Each agent's colour and line, and the function that gives its regrets.
AGENTS: dict[str, tuple[str, str, Callable[[Plan, int], Floats]]] = {
    "optimal for the mean link": (style.INK, "-", partial(fixed, optimal.best_reward(MEAN_LINK).policy)),
    "PPO without memory": (style.SKY, "-", partial(ppo, frames=0, gamma=0.9, gae_lambda=1.0)),
    "PPO with 64 frames": (style.BLUE, "-", partial(ppo, frames=64, gamma=0.95, gae_lambda=0.7)),
    "model-based, half-life 50": (style.PINK, "-", partial(model_based, half_life=50)),
    "model-based, no forgetting": (style.PINK, ":", partial(model_based, half_life=math.inf)),
    "myopic": ("", "", partial(fixed, myopic(MEAN_LINK))),  # far above the others, so only in the table
}


@one_thread()
def since_change(name: str, plan: Plan, group: int) -> Floats:
    """An agent's mean regret as [receiver, slots since the change]."""
    regrets = AGENTS[name][2](plan, group).reshape(plan.receivers, 1 + plan.changes, PERIOD)
    return np.asarray(regrets[:, 1:].mean(axis=1))


def mean_and_margin(regrets: Floats, start: int, stop: int) -> tuple[float, float]:
    """The mean over these slots, and half of its 95% interval over the receivers of all groups."""
    means = regrets[..., start:stop].mean(axis=-1).ravel()
    return means.mean(), stats.t.ppf(0.975, len(means) - 1) * stats.sem(means)


def table(results: dict[str, Floats]) -> str:
    spans = ((0, 20), (20, 100), (100, PERIOD), (0, PERIOD))
    lines = [
        ["Agent", *(f"Slots {start + 1} to {stop}" for start, stop in spans), "By group", "Gap closed"],
        ["---", *["--:"] * (len(spans) + 2)],
    ]
    for name, regrets in results.items():
        cells = ["{:.4f} ± {:.4f}".format(*mean_and_margin(regrets, *span)) for span in spans]
        groups, closed = regrets.mean(axis=(1, 2)), 1 - regrets.mean() / results["myopic"].mean()
        lines.append([name, *cells, f"{groups.min():.4f} to {groups.max():.4f}", f"{closed:.0%}"])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


@style.styled()
def figure(results: dict[str, Floats]) -> Figure:
    drawn = Figure(figsize=(8, 3.8))
    axes, middles = drawn.subplots(), [fmean(span) for span in pairwise(EDGES)]
    for name, (colour, line, _) in AGENTS.items():
        if line:
            means, margins = np.transpose([mean_and_margin(results[name], *span) for span in pairwise(EDGES)])
            axes.plot(middles, means, line, color=colour, label=name)
            axes.fill_between(
                middles, means - margins, means + margins, color=colour, alpha=0.15, linewidth=0
            )
    axes.set(
        xlabel="slots since the link changed", ylabel="regret per slot", xlim=(0, PERIOD), ylim=(0, None)
    )
    drawn.legend(loc="outside right center")
    return drawn


def main(folder: Path, plan: Plan, run: Callable[..., Iterable[Floats]] = map) -> None:
    names, groups = zip(*product(AGENTS, range(plan.groups)), strict=True)
    regrets = np.array(list(run(since_change, names, repeat(plan), groups)))
    results = dict(zip(AGENTS, np.split(regrets, len(AGENTS)), strict=True))
    print(table(results))
    (folder / "varying-links.png").write_bytes(style.encoded(figure(results), "png", dpi=130))


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_dir():
        sys.exit("give an existing folder for the figure, as in: python scripts/vary_links.py docs/images")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        main(Path(sys.argv[1]), Plan(), pool.map)
