"""The two figures of docs/channels.md, with the values that the page quotes. Every point is certified.

python scripts/draw_channels.py docs/images
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ehrx_baselines.plots import style
from ehrx_gym import Link, MarkovChannel, Rayleigh, evaluate, optimal

GOOD_SHARE, FLOOR = 2 / 3, 0.3
BAD_RUNS = (1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50)
DECIBELS = np.arange(-6, 13)


@style.styled()
def bursts() -> Figure:
    base = Link(max_attempts=6, battery_capacity=40, channel=GOOD_SHARE)
    blind, rows = optimal.solve(base, FLOOR).policy, []
    for run in BAD_RUNS:
        sampled, current = (
            replace(base, channel=MarkovChannel.on_off(GOOD_SHARE, run, csi=csi, memory=48))
            for csi in ("sampled", "current")
        )
        assumed = evaluate(blind, link=current)
        rows.append([assumed.pdp, optimal.solve(sampled, FLOOR).pdp, optimal.solve(current, FLOOR).pdp])
        print(
            f"bad run {run:g}: PDP {np.round(rows[-1], 4)}; throughput of the first {assumed.throughput:.4f}"
        )
    labels = (
        "optimum for an independent channel",
        'optimum under csi="sampled"',
        'optimum under csi="current"',
    )
    figure = Figure(figsize=(6, 3.6))
    axes = figure.subplots()
    for pdps, label, colour in zip(
        np.transpose(rows), labels, (style.RED, style.BLUE, style.GREEN), strict=True
    ):
        axes.plot(BAD_RUNS, pdps, "o-", markersize=3, color=colour, label=label)
    axes.set(
        xscale="log", xlabel="mean run of bad slots", ylabel=f"PDP at a floor of {FLOOR}", ylim=(0, None)
    )
    axes.set_xticks(BAD_RUNS, [f"{run:g}" for run in BAD_RUNS])
    axes.minorticks_off()
    axes.legend()
    return figure


@style.styled()
def harq() -> Figure:
    figure = Figure(figsize=(9, 3.6))
    left, right = figure.subplots(1, 2, sharex=True)
    for scheme, colour in ((None, style.RED), ("chase", style.BLUE), ("incremental", style.GREEN)):
        links = [Link(channel=Rayleigh(rate=1.5, tx_power=10 ** (db / 10)), harq=scheme) for db in DECIBELS]
        pdps, highest = [optimal.solve(link).pdp for link in links], list(map(optimal.max_throughput, links))
        for axes, values in ((left, pdps), (right, highest)):
            axes.plot(DECIBELS, values, "o-", markersize=3, color=colour, label=scheme or "plain ARQ")
        print(
            f"{scheme}: PDP 0.1 at {np.interp(1, -np.log10(pdps), DECIBELS):.1f} dB; at 0 dB",
            pdps[6],
            highest[6],
        )
    left.set(yscale="log", xlabel="SNR (dB)", ylabel="least PDP", xticks=DECIBELS[::3])
    right.set(xlabel="SNR (dB)", ylabel="highest throughput")
    left.legend()
    return figure


if __name__ == "__main__":
    warnings.simplefilter("error", optimal.UncertifiedWarning)
    for name, figure in (("bursts", bursts()), ("harq", harq())):
        (Path(sys.argv[1]) / f"{name}.png").write_bytes(style.encoded(figure, "png", dpi=130))
