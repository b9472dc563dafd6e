"""The figure of a measured channel: its runs of losses and of decodes against the fit's."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from ehrx_baselines.plots import style
from ehrx_gym import MarkovChannel
from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.traces import ChannelFit


@style.styled()
def run_lengths(fit: ChannelFit, title: str) -> Figure:
    """The share of runs that last at least so long: measured, in the fit, and on an independent channel."""
    figure = style.new_figure(9, 4)
    starts = np.flatnonzero(np.diff(fit.decodes, prepend=not fit.decodes[0]))
    lengths, kinds = np.diff(starts, append=len(fit.decodes)), fit.decodes[starts]
    for axes, good in zip(figure.subplots(1, 2, sharey=True), (False, True), strict=True):
        runs = np.sort(lengths[kinds == good])
        slots = np.unique(np.geomspace(1, runs[-1] + 1, 80).round().astype(int))
        measured, stays = 1 - np.searchsorted(runs, slots) / len(runs), (fit.decodes == good).mean()
        axes.plot(
            slots,
            np.where(measured > 0, measured, np.nan),
            "o",
            markersize=4,
            color=style.BLUE,
            label="measured",
        )
        axes.plot(slots, lasting(fit.channel, good, slots), color=style.RED, label="Markov fit")
        axes.plot(slots, stays ** (slots - 1), color=style.GREY, linestyle="--", label="independent channel")
        axes.set(xscale="log", yscale="log", ylim=(0.3 / len(runs), 1.3))
        axes.set_xlabel(f"{'good' if good else 'bad'} slots in a row")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1.5, 1)))
    figure.axes[0].set_ylabel("share of runs at least this long")
    figure.axes[0].legend(loc="lower left")
    figure.suptitle(title, parse_math=False)
    return figure


def lasting(channel: MarkovChannel, good: bool, slots: Ints) -> Floats:
    """The probability that a run of good or bad slots lasts at least each of `slots`."""
    transition = np.array(channel.transition)
    inside = (np.array(channel.decode_probabilities) > 0.5) == good
    shares = np.linalg.solve((np.eye(len(transition)) - transition + 1).T, np.ones(len(transition)))
    entry, within = shares[~inside] @ transition[~inside][:, inside], transition[inside][:, inside]
    return np.array([(entry @ np.linalg.matrix_power(within, n - 1)).sum() / entry.sum() for n in slots])
