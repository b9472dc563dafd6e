"""The speed of `traces.replay`, beside NumPy stepping the same 32 runs in the same run.

python scripts/bench_replay.py
"""

import resource
import time

import numpy as np

from ehrx_gym import Link, optimal, traces
from ehrx_gym.chains.stack import stack_of
from ehrx_gym.simulation import run_chains
from ehrx_gym.stepping.batch import Batch
from ehrx_gym.traces.replaying import replay_readings

MINUTES = np.arange(30 * 1440)  # a month, at 600 slots of 100 ms a minute
SUN = np.sin(MINUTES * np.pi / 720).clip(0) * np.random.default_rng(0).uniform(400, 900, len(MINUTES))
PEER_SLOTS = 120_000

fit = traces.fit_harvest(SUN, slots_per_reading=600)
policy = optimal.solve(Link(battery_capacity=300, harvest=fit.harvest)).policy
start = time.perf_counter()
replay_readings(policy, fit, SUN[:1], 0)
compiled = time.perf_counter()
slots = replay_readings(policy, fit, SUN, 0).slots // 32
replayed = time.perf_counter()
amounts, regimes = fit.to_slots(SUN[: PEER_SLOTS // 600])
batch, arrivals = Batch(stack_of(policy.link), 32), zip(regimes, amounts, strict=True)
run_chains(policy, batch, arrivals, PEER_SLOTS, np.random.default_rng(0))
ours, peer = (replayed - compiled) / slots, (time.perf_counter() - replayed) / PEER_SLOTS
print(f"{slots:,} slots in {replayed - compiled:.1f} s, after {compiled - start:.1f} s to compile")
print(f"{ours * 1e6:.2f} µs a slot; NumPy {peer * 1e6:.1f} µs, {peer / ours:.0f} times as long")
print(f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
