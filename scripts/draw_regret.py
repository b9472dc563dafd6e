"""The figure of the README: an agent's noisy reward, and its exact regret, while it learns.

python scripts/draw_regret.py docs/images
"""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from sb3_contrib import MaskablePPO
from stable_baselines3.common.monitor import Monitor

from ehrx_baselines.plots import style
from ehrx_gym import ENV_ID, Link, myopic, score

ROLLOUTS, EPISODE = 100, 1000


@style.styled()
def learning() -> Figure:
    env: Monitor[object, object] = Monitor(
        gym.make(ENV_ID, observation="features", max_episode_steps=EPISODE)
    )
    model = MaskablePPO("MlpPolicy", env, seed=0)
    slots, regrets = [0], [score(model).regret]
    for _ in range(ROLLOUTS):
        model.learn(model.n_steps, reset_num_timesteps=False)
        slots.append(model.num_timesteps)
        regrets.append(score(model).regret)
    rewards, baseline = np.array(env.get_episode_rewards()) / EPISODE, score(myopic(Link())).regret
    print(f"regret from {regrets[0]:.4f} to {regrets[-1]:.4f}")

    figure = Figure(figsize=(9, 3.2))
    left, right = figure.subplots(1, 2, sharex=True)
    left.plot(EPISODE * np.arange(1, len(rewards) + 1), rewards, color=style.GREY, linewidth=1)
    left.set(title="The reward is noisy, and its ceiling is unknown", ylabel="reward per slot, by episode")
    right.plot(slots, regrets, color=style.BLUE)
    right.axhline(baseline, color=style.GREY, linestyle="--", linewidth=1)
    right.text(slots[-1], baseline * 1.08, "always listen and acknowledge", color=style.INK, ha="right")
    right.set(title="The regret is the exact distance from the optimum", ylabel="regret per slot")
    right.set_yscale("log")
    right.yaxis.set_major_formatter("{x:g}")
    for axes in (left, right):
        axes.set(xlabel="slots of training", xlim=(0, slots[-1]))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return figure


if __name__ == "__main__":
    torch.set_num_threads(1)
    (Path(sys.argv[1]) / "regret.png").write_bytes(style.encoded(learning(), "png", dpi=130))
