"""Time and memory to read and fit one and ten years of one-minute readings, beside numpy.loadtxt.

python scripts/bench_traces.py
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from ehrx_gym.traces import fit_harvest, read_trace

print("| rows | read, s | fit, s | peak MB | numpy.loadtxt, s |\n|--:|--:|--:|--:|--:|")
for rows in (525_600, 5_256_000):
    with tempfile.TemporaryDirectory() as folder:
        minutes = np.arange(rows)
        power = 800 * np.sin(minutes * np.pi / 720).clip(0) * np.random.default_rng(0).random(rows) - 0.2
        stamps = (np.datetime64("2020-01-01T00:00") + minutes).astype(str)
        path = Path(folder, "trace.csv")
        lines = (
            f"{stamp},{value:.4f},20.5\n"
            for stamp, value in zip(stamps.tolist(), power.tolist(), strict=True)
        )
        path.write_text("time,ghi,temperature\n" + "".join(lines))
        clock = [time.perf_counter()]
        readings = read_trace(path, "ghi")
        clock.append(time.perf_counter())
        fit_harvest(readings)
        clock.append(time.perf_counter())
        np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
        clock.append(time.perf_counter())
        tracemalloc.start()  # apart from the timing, which it would slow
        fit_harvest(read_trace(path, "ghi"))
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        read, fit, peer = np.diff(clock)
        print(f"| {rows:,} | {read:.1f} | {fit:.1f} | {peak:.0f} | {peer:.2f} |", flush=True)
