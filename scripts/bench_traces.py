"""Time and memory to read and fit one and ten years of one-minute readings, beside pandas.read_csv.

python scripts/bench_traces.py

Each read runs in a fresh process, whose processor time and peak resident memory include its imports. The
peer is told the layout, and parses the same two columns. To measure another version, put it on PYTHONPATH.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

STAMPS = {"ISO": "%Y-%m-%dT%H:%M", "day first": "%d/%m/%Y %H:%M"}
MEASURE = """
import re, sys, time
{}
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
READ = "from ehrx_gym import traces; readings = traces.read_trace(sys.argv[1], 'ghi')"
FIT = READ + "; traces.fit_harvest(readings)"
PEER = "import pandas; pandas.read_csv(sys.argv[1], usecols=[0, 1], parse_dates=[0], date_format=sys.argv[2])"


def measure(code: str, path: Path, form: str) -> tuple[float, float]:
    """Processor seconds and peak megabytes, on Linux."""
    command = [sys.executable, "-P", "-c", MEASURE.format(code), str(path), form]
    seconds, kilobytes = subprocess.run(command, check=True, capture_output=True).stdout.split()
    return float(seconds), int(kilobytes) * 1024 / 1e6


def write(path: Path, days: int, form: str) -> None:
    """A sunny log with a row for each minute."""
    minutes = np.arange(days * 1440)
    power = 800 * np.sin(minutes * np.pi / 720).clip(0) * np.random.default_rng(0).random(len(minutes)) - 0.2
    dates = pd.date_range("2020-01-01", periods=days).strftime(form.removesuffix("%H:%M"))
    clocks = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(1440)]
    stamps = (date + clock for date in dates for clock in clocks)
    with path.open("w") as file:
        file.write("time,ghi,temperature\n")
        file.writelines(f"{at},{value:.4f},20.5\n" for at, value in zip(stamps, power.tolist(), strict=True))


print("| Rows | Stamps | Read, s | Read and fit, s | Peak MB | `pandas.read_csv`, s | Read / pandas |")
print("|--:|---|--:|--:|--:|--:|--:|")
for days in (365, 3650):
    for name, form in STAMPS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "trace.csv")
            write(path, days, form)
            (read, _), (both, peak), (peer, _) = (measure(code, path, form) for code in (READ, FIT, PEER))
        figures = f"{read:.1f} | {both:.1f} | {peak:,.0f} | {peer:.1f} | {read / peer:.1f}"
        print(f"| {days * 1440:,} | {name} | {figures} |", flush=True)
