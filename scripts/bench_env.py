"""Steps per second beside Gymnasium's own environments, in the same run, with every info field on.

    python scripts/bench_env.py

Each figure is the best of several rounds that alternate between the contenders. Actions are drawn
beforehand; resets are timed too.
"""

import math
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from ehrx_gym import ENV_ID, Bernoulli, Link, MarkovChannel
from ehrx_gym.wrappers import VectorRegretMeter

Timer = Callable[[], float]


def single(env_id: str, steps: int = 50_000) -> Timer:
    env = gym.make(env_id)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(0, 4, steps).tolist()

    def rate() -> float:
        start = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps / (time.perf_counter() - start)

    return rate


def batch(env_id: str, count: int, steps: int, metered: bool = False, **keywords: Any) -> Timer:
    envs = gym.make_vec(env_id, count, **keywords)
    envs = VectorRegretMeter(envs) if metered else envs
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(0, 4 if env_id == ENV_ID else 2, (50, count))

    def rate() -> float:
        start = time.perf_counter()
        for step in range(steps):
            envs.step(actions[step % 50])
        return steps * count / (time.perf_counter() - start)

    return rate


def best(*timers: Timer, rounds: int = 5) -> list[float]:
    return list(np.max([[timer() for timer in timers] for _ in range(rounds)], axis=0))


def megabytes(links: list[Link]) -> float:
    tracemalloc.start()
    envs = gym.make_vec(ENV_ID, 4096, links=links)
    envs.reset(seed=0)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return kept / 1e6


def varied_links(count: int, seed: int = 0, batteries: tuple[int, int] = (10, 30)) -> list[Link]:
    """Links that differ in their harvest, channel, battery and costs, so that few share a table."""
    rng = np.random.default_rng(seed)
    return [
        Link(
            battery_capacity=int(rng.integers(*batteries, endpoint=True)),
            sample_cost=int(rng.integers(1, 5)),
            feedback_cost=int(rng.integers(1, 4)),
            harvest=Bernoulli(rng.uniform(0.2, 0.9), int(rng.integers(4, 9))),
            channel=rng.uniform(0.3, 0.95),
        )
        for _ in range(count)
    ]


def main() -> None:
    ours, peer = best(single(ENV_ID), single("FrozenLake-v1"))
    print(f"gym.make: {ours:,.0f} steps/s, FrozenLake-v1 {peer:,.0f}, ratio {ours / peer:.1f}\n")
    print("| environments | million steps/s | vs native CartPole-v1 | vs SyncVectorEnv |\n|--:|--:|--:|--:|")
    for count in (1, 16, 256, 4096, 65_536):
        steps = 1001 if count < 65_536 else 150
        ours, peer = best(batch(ENV_ID, count, steps), batch("CartPole-v1", count, steps))
        [sync] = best(batch(ENV_ID, count, max(20_000 // count, 1), vectorization_mode="sync"), rounds=2)
        print(f"| {count:,} | {ours / 1e6:.2f} | {ours / peer:.1f} | {ours / sync:,.1f} |", flush=True)
    variants: dict[str, dict[str, Any]] = {
        "metered": {"metered": True},
        **{csi: {"channel": MarkovChannel.on_off(csi=csi)} for csi in ("current", "sampled")},
        "HARQ": {"harq": "chase"},
        "leak": {"leak": 0.3},
        "256 links": {"links": varied_links(256)},
        "changing": {"links": varied_links(256), "change_every": 100},
        "large batteries": {"links": varied_links(256, batteries=(300, 900))},
    }
    print(f"\n| environments | {' | '.join(variants)} |\n|--:|{'--:|' * len(variants)}")
    for count in (16, 4096):
        bare, *others = best(*(batch(ENV_ID, count, 1001, **each) for each in ({}, *variants.values())))
        print(f"| {count:,} | {' | '.join(f'{rate / bare:.2f}' for rate in others)} |", flush=True)
    print("\n| links | states | MB kept by a batch of 4,096 |\n|--:|--:|--:|")
    for count in (1, 256, 1024, 4096):
        links = varied_links(count, seed=1)  # new ones, whose tables are in no cache
        states = sum(math.prod(link.state_shape) for link in links)
        print(f"| {count:,} | {states:,} | {megabytes(links):.1f} |", flush=True)


if __name__ == "__main__":
    main()
