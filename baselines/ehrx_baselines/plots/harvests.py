"""Figures of a measured harvest: the trace against its fit, and replayed against predicted metrics."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy import fft

from ehrx_baselines import formatting
from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row
from ehrx_gym import MarkovHarvest
from ehrx_gym.base.arrays import Floats
from ehrx_gym.traces.fit import Fit, regimes_of

_POINTS = 3000
_MOST_LAGS = 2000


@style.styled()
def trace_and_fit(readings: Floats, fit: Fit, title: str) -> Figure:
    """The trace with its regimes, and how the fit matches its distribution and its memory."""
    figure = style.new_figure(10, 6)
    panels = figure.subplot_mosaic("tt;lm")
    levels = fit.levels(readings)
    starts = np.arange(0, len(levels), -(-len(levels) // _POINTS))
    envelope = np.minimum.reduceat(levels, starts), np.maximum.reduceat(levels, starts)
    panels["t"].plot(np.repeat(starts, 2), np.column_stack(envelope).ravel(), color=style.BLUE, linewidth=0.5)
    for place, threshold in enumerate(fit.thresholds):
        label = None if place else "boundary between regimes"
        panels["t"].axhline(threshold, color=style.RED, linewidth=0.9, linestyle="--", label=label)
    panels["t"].set(xlabel="reading", ylabel="quanta per slot")
    panels["t"].set_title(title, parse_math=False)
    power = 2 if fit.quantity == "voltage" else 1
    own_units = (
        lambda level: (np.maximum(level, 0) / fit.scale) ** (1 / power),
        lambda x: fit.scale * x**power,
    )
    panels["t"].set_ylim(0, 1.2 * levels.max())  # with room for the legend
    panels["t"].secondary_yaxis("right", functions=own_units).set_ylabel("in the sensor's units")
    if fit.thresholds:
        panels["t"].legend(loc="upper right", frameon=True)

    shares = np.linspace(0, 1, 500)
    panels["l"].plot(np.quantile(levels, shares), shares, color=style.BLUE, label="trace")
    amounts, chances = list(fit.iid), np.cumsum(list(fit.iid.values()))
    panels["l"].step(
        [amounts[0], *amounts], [0, *chances], where="post", color=style.RED, label="fit, in whole quanta"
    )
    panels["l"].set(xlabel="quanta per slot", ylabel="share of slots at or below")
    panels["l"].legend(loc="lower right")

    lags = np.arange(1, max(min(len(levels) // 4, _MOST_LAGS), 2) + 1)
    panels["m"].plot(lags, _autocorrelation(levels, len(lags)), color=style.BLUE, label="trace")
    if isinstance(fit.harvest, MarkovHarvest):
        panels["m"].plot(
            lags, _chain_autocorrelation(levels, fit, len(lags)), color=style.RED, label="Markov fit"
        )
    panels["m"].axhline(0, color=style.GREY, linestyle="--", label="i.i.d. fit")
    panels["m"].set(xscale="log", xlabel="lag in readings", ylabel="autocorrelation")
    panels["m"].legend()
    return figure


@style.styled()
def replayed(rows: Sequence[Row], floor: float | None) -> Figure:
    """Each policy's replayed metrics with their intervals, beside its model's prediction."""
    figure = style.new_figure(9, 1.5 + 0.36 * len(rows))
    places = range(len(rows))
    for axes, metric in zip(figure.subplots(1, 2, sharey=True), ("pdp", "throughput"), strict=True):
        mean, low, high, predicted = (
            np.array([row[key] for row in rows])
            for key in (metric, f"{metric}_low", f"{metric}_high", f"predicted_{metric}")
        )
        axes.hlines(places, predicted, mean, color=style.GREY, linewidth=0.8)
        axes.scatter(
            predicted, places, 70, "white", edgecolors=style.RED, label="predicted by its model", zorder=2
        )
        errors = np.maximum([mean - low, high - mean], 0)
        axes.errorbar(
            mean,
            places,
            xerr=errors,
            fmt="o",
            markersize=4,
            color=style.BLUE,
            label="replayed (simulated, 95% interval)",
        )
        axes.set_xlabel(formatting.heading(metric))
    if floor is not None:
        axes.axvline(floor, color=style.INK, linestyle=":", label="floor")
    axes.set_yticks(places, [formatting.name_in_figure(row["policy"], [row]) for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _autocorrelation(levels: Floats, lags: int) -> Floats:
    size = fft.next_fast_len(len(levels) + lags + 2, real=True)
    products = fft.irfft(np.abs(fft.rfft(levels - levels.mean(), size)) ** 2, size)
    return np.asarray(products[1 : lags + 1] / max(products[0], 1e-300))


def _chain_autocorrelation(levels: Floats, fit: Fit, lags: int) -> Floats:
    assert isinstance(fit.harvest, MarkovHarvest)
    labels = regimes_of(levels, fit.thresholds)
    counts = np.bincount(labels)
    deviations = np.bincount(labels, levels - levels.mean()) / counts
    per_reading = np.linalg.matrix_power(np.array(fit.harvest.transition), fit.slots_per_reading)
    ahead, covariances = deviations, []
    for _ in range(lags):
        ahead = per_reading @ ahead
        covariances.append(counts @ (deviations * ahead) / len(levels))
    return np.asarray(np.array(covariances) / levels.var())
