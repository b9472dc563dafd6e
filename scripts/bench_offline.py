"""`offline.collect` beside the steps of the environment in the same run, and the memory that it takes.

python scripts/bench_offline.py

The environment is bare, and is handed the logged actions, so it is not charged for choosing or storing them.
`collect` is charged for reading every array. Rivals take turns, and each counts with its best of five rounds.
"""

import timeit
import tracemalloc
from functools import cached_property, partial
from typing import Any

import gymnasium as gym
import numpy as np

from ehrx_gym import Link, mdp, models, offline, uniform

SLOTS, STEPS = 2_000_000, 200_000
ARRAYS = [name for name, member in vars(offline.Data).items() if isinstance(member, cached_property)]


def collected(task: Any, policy: Any, slots: int, observation: str, episode_slots: int | None) -> list[Any]:
    data = offline.collect(task, policy, slots, observation=observation, episode_slots=episode_slots)
    return [getattr(data, name) for name in ARRAYS]


def stepped(env: gym.Env[Any, Any], actions: list[int]) -> None:
    env.reset(seed=0)
    for action in actions:
        env.step(action)


def main() -> None:
    large = models.dual_harvest(battery_capacity=73)
    cases: dict[str, tuple[Any, Any]] = {
        "the default link": (Link(), uniform(Link())),
        "a model of 21,904 states": (large, offline.mix(large, mdp.solve(large).policy, 0.5)),
    }
    lengths = (None, 20_000, 1000, 100)
    print("| Task | Observation | Step (ns) |", *(f"{SLOTS // (each or SLOTS):,} |" for each in lengths))
    for name, (task, policy) in cases.items():
        for mode in ("state", "features"):
            env_id, key = ("EHReceiverARQ-v0", "link") if isinstance(task, Link) else ("EHModel-v0", "model")
            env = gym.make(env_id, observation=mode, **{key: task}).unwrapped
            rivals: list[Any] = [partial(stepped, env, offline.collect(task, policy, STEPS).actions.tolist())]
            rivals += [partial(collected, task, policy, SLOTS, mode, each) for each in lengths]
            step, *ours = np.min(
                [[timeit.timeit(each, number=1) for each in rivals] for _ in range(5)], axis=0
            )
            ratios = " | ".join(f"{step / STEPS / (each / SLOTS):.1f}" for each in ours)
            print(f"| {name} | {mode} | {step / STEPS * 1e9:.0f} | {ratios} |", flush=True)
    for slots in (10**5, 10**6, 10**7):
        tracemalloc.start()
        collected(Link(), uniform(Link()), slots, "features", 100)
        print(f"{slots:,} slots take {tracemalloc.get_traced_memory()[1] / slots:.0f} bytes each at the peak")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
