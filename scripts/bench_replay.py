"""The speed of `traces.replay` beside NumPy stepping the same 32 runs, and that of sizing a capacitor.

python scripts/bench_replay.py [CHECKOUT]          # with another checkout, its replay takes turns with ours
python scripts/bench_replay.py --size LOG [FLAGS]  # times ehrx size on a radio with slots of 1 s
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ehrx_gym import Link, optimal, traces
from ehrx_gym.chains.stack import stack_of
from ehrx_gym.simulation import run_chains
from ehrx_gym.stepping.batch import Batch

MINUTES = np.arange(30 * 1440)  # a month, at 600 slots of 100 ms a minute
SUN = np.sin(MINUTES * np.pi / 720).clip(0) * np.random.default_rng(0).uniform(400, 900, len(MINUTES))
PEER_SLOTS, ROUNDS = 120_000, 5
RADIO = """
slot = "1 s"
sample = "4.6 mA * 3 V * 2.5 ms"
decode = "3.3 mA * 3 V * 1 ms"
feedback = "4.8 mA * 3 V * 220 us"
sleep = "4.5 uA * 3 V"
voltage = ["2.0 V", "3.6 V"]
harvester = "0.25 uW"
"""


def one_round() -> None:
    """Prints the microseconds of a slot, replayed and by NumPy."""
    fit = traces.fit_harvest(SUN, slots_per_reading=600)
    policy = optimal.solve(Link(battery_capacity=300, harvest=fit.harvest)).policy
    amounts, regimes = fit.to_slots(SUN)
    traces.replay(policy, amounts[:1], regimes[:1], 0)  # compiles
    start = time.perf_counter()
    traces.replay(policy, amounts, regimes, 0)
    replayed = time.perf_counter()
    batch, arrivals = Batch(stack_of(policy.link), 32), zip(regimes[:PEER_SLOTS], amounts, strict=False)
    run_chains(policy, batch, arrivals, PEER_SLOTS, np.random.default_rng(0))
    print(1e6 * (replayed - start) / len(amounts), 1e6 * (time.perf_counter() - replayed) / PEER_SLOTS)


def replaying(checkouts: list[Path]) -> None:
    def measured(checkout: Path) -> list[float]:
        command = [sys.executable, "-W", "ignore", __file__, "--round"]
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)})
        return list(map(float, printed.split()))

    best = np.min([[measured(each) for each in checkouts] for _ in range(ROUNDS)], axis=0)
    for checkout, (ours, peer) in zip(checkouts, best, strict=True):
        print(f"{checkout}: {ours:.3f} µs a slot; NumPy {peer:.1f} µs, {peer / ours:.0f} times as long")


def sizing(log: str, *flags: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (device := Path(folder, "radio.toml")).write_text(RADIO)
        command = ["size", str(device), "--trace", log, "--max-pdp", "0.02", "--out", folder, *flags]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "ehrx_baselines", *command], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"{time.perf_counter() - start:.0f} s, and {peak:.0f} MB at the peak")


if __name__ == "__main__":
    if sys.argv[1:] == ["--round"]:
        one_round()
    elif sys.argv[1:2] == ["--size"]:
        sizing(*sys.argv[2:])
    else:
        replaying([Path(__file__).resolve().parents[1], *map(Path, sys.argv[1:])])
