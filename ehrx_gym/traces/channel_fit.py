"""From a radio log to a Markov channel, by counting the transitions between its states."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Bools, Floats, Ints
from ehrx_gym.markov_channel import MOST_STATES, MarkovChannel
from ehrx_gym.traces.reader import TraceWarning, in_time
from ehrx_gym.traces.reading.timeline import MAX_STEPS

_SIGNIFICANCE = 0.05
_LATEST = 16  # packets by which one can be overtaken
_FEWEST_STRIDES = 5
_SEVERAL = "if they are those of several senders, choose one with where= (--where)"
_RUNS = "if the log has several runs, number their packets in one count, or give a log of 1 and 0"


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """A channel fitted by `fit_channel`, and the evidence that its slots depend on each other.

    Attributes:
        channel: The fitted `MarkovChannel`, to give to `Link`. Its states run from worst to best, and each
            decodes either never or always.
        decodes: For each slot of the log, whether the channel was good enough to decode.
        edges: The signal levels between one state and the next. It is empty if no `threshold` was given.
        p_value: The probability that a channel with independent slots would show so much dependence, by
            Fisher's exact test on the pairs of successive slots.

    Example:
        >>> from ehrx_gym import traces
        >>> fit = traces.fit_channel(([1] * 12 + [0] * 4) * 50)
        >>> float(fit.decodes.mean()), fit.independent
        (0.75, False)
    """

    channel: MarkovChannel
    decodes: Bools = field(repr=False)
    edges: tuple[float, ...]
    p_value: float

    @property
    def independent(self) -> bool:
        """Whether the log is consistent with independent slots, which is when `p_value` is above 0.05."""
        return self.p_value > _SIGNIFICANCE


def fit_channel(
    values: ArrayLike,
    threshold: float | None = None,
    states: int = 2,
    *,
    below: bool = False,
    sequence: bool = False,
) -> ChannelFit:
    """Fit a Markov channel to a radio log, by counting the transitions between its states.

    Args:
        values: The log, with one value for each slot. By default, 1 is a decode and 0 a loss. NaN is a loss
            too, and so is a time step without a row in a pandas Series with a time index.
        threshold: The signal level at or above which a slot decodes. The values are then levels, such as the
            received signal strength or the signal-to-noise ratio. None means that they are not levels.
        states: The number of channel states, from 2 to 64. The two states are bad and good. More need a
            `threshold`, and come from halving the most common range of levels again and again.
        below: Whether a level under `threshold` decodes instead, as for a log of noise.
        sequence: Whether the values are the sequence numbers of the packets that arrived, so that the gaps
            are losses. The numbers may repeat, come up to 16 packets late, and wrap at a power of two.

    Returns:
        The fitted channel, and a test of whether its slots are independent.

    Raises:
        ValueError: When the values or the keywords do not suit the kind of log, or the log is too short or
            too uniform to visit and leave every state.

    Warns:
        TraceWarning: When sequence numbers start over, come again, rise by more than 1 for each packet, or
            seem to wrap at a number that they never reach. Also when a Series can be read in several ways.

    Example:
        >>> from ehrx_gym import traces
        >>> signal_dbm = ([-70] * 10 + [-95] * 5) * 20 + [-70]
        >>> fit = traces.fit_channel(signal_dbm, threshold=-85)
        >>> fit.channel.transition  # from the bad state, and from the good one
        ((0.8, 0.2), (0.1, 0.9))
    """
    from scipy.stats import fisher_exact

    count = int(checks.number("states", checks.whole("states", states, 2), 2, MOST_STATES))
    with about_packet_numbers() if sequence else contextlib.nullcontext():
        log = np.asarray(in_time(values, missing="drop" if sequence else "zero", packets=True), dtype=float)
    if log.ndim != 1 or len(log) < 2 or np.isinf(log).any() or np.isnan(log).all():
        raise ValueError("values must be a flat list of at least 2 finite numbers; see read_trace")
    if threshold is None:
        if below or count > 2:
            raise ValueError(f"{'below' if below else 'more than 2 states'} needs levels and a threshold")
        decodes, doubts = _arrivals(log[~np.isnan(log)]) if sequence else (_outcomes(log), [])
        for doubt in doubts:
            warnings.warn(f"the sequence numbers {doubt}", TraceWarning, stacklevel=2)
    elif sequence:
        raise ValueError("sequence numbers take no threshold; give one or the other")
    else:
        threshold = checks.number("threshold", threshold, -1e299, 1e299)
        decodes = log < threshold if below else log >= threshold
    if decodes[:-1].all() or not decodes[:-1].any():
        span = f" (the levels run from {np.nanmin(log):g} to {np.nanmax(log):g})" * (threshold is not None)
        raise ValueError(
            f"the log shows {'no loss' if decodes[0] else 'no decode'} before its end{span}, so there is no "
            f"chain to fit; {'check the threshold, or ' * bool(span)}use a fixed channel={int(decodes[0])}"
        )
    labels, edges = decodes.astype(int), np.array([] if threshold is None else [threshold])
    if count > 2:
        edges = _edges(log, edges[0], count)
        labels = np.searchsorted(edges, log, side="right")
        labels = np.where(np.isnan(log), 0, count - 1 - labels if below else labels)
    pairs = _pairs(labels, count)
    try:
        chances = np.bincount(labels, decodes, count) / np.maximum(np.bincount(labels, minlength=count), 1)
        rows = pairs / np.maximum(pairs.sum(axis=1, keepdims=True), 1)
        channel = MarkovChannel(rows.tolist(), chances.tolist())
    except ValueError:
        raise ValueError(
            f"the log does not come back to each of its {count} states; use a longer one"
            + " or fewer states" * (count > 2)
        ) from None
    p_value = float(fisher_exact(_pairs(decodes.astype(int), 2)).pvalue)
    return ChannelFit(channel, decodes, tuple(edges[:: -1 if below else 1].tolist()), p_value)


@contextlib.contextmanager
def about_packet_numbers() -> Iterator[None]:
    """Silence the reader's warnings about the step, since the numbers tell what is lost."""
    with warnings.catch_warnings():
        about_steps = ".*(are uneven|too coarse|in a rhythm|like a clock|are absent|as missing ones)"
        warnings.filterwarnings("ignore", about_steps, TraceWarning)
        yield


def _pairs(labels: Ints, count: int) -> Ints:
    return np.bincount(labels[:-1] * count + labels[1:], minlength=count**2).reshape(count, count)


def _outcomes(log: Floats) -> Bools:
    if (other := ~np.isin(log, (0, 1)) & ~np.isnan(log)).any():
        raise ValueError(
            f"a log of decodes holds only 1 and 0, not {log[other][0]:g}; give threshold= (--threshold) for "
            "levels, or sequence=True (--sequence) for the numbers of packets"
        )
    return np.asarray(log == 1)


def _arrivals(numbers: Floats) -> tuple[Bools, list[str]]:
    """Which packets arrived, and any doubts. A counter may wrap or start over, and packets may be late."""
    steps = np.diff(numbers)
    if (numbers % 1).any() or numbers.min() < 0 or (steps > 0).sum() <= 2 * (steps < 0).sum():
        raise ValueError(
            "sequence numbers must be whole, at least 0 and rising; choose their column (--column)"
        )
    period = 2.0 ** math.ceil(math.log2(numbers.max() + 1))
    longest = max(_LATEST, 2 * np.abs(steps[np.abs(steps) < period / 2]).max(initial=0))  # run of losses
    wraps = (steps < -period / 2) & (steps + period <= longest)
    if period <= 2 * _LATEST and wraps.any():  # a run of losses can pass half of so short a counter
        wraps = steps < -2
    skips_zero = wraps.sum() > 1 and numbers.min() == 1
    late = (steps >= period - _LATEST) & wraps.any() & (period > 4 * _LATEST)  # from before the wrap
    steps = steps + (period - skips_zero) * (wraps * 1.0 - late)
    if steps.clip(0).sum() >= min(MAX_STEPS, 1000 * len(numbers)):
        at = int(steps.argmax())
        raise ValueError(
            f"the sequence numbers leap from {numbers[at]:.0f} to {numbers[at + 1]:.0f}, too far for losses; "
            "correct that row, or choose another column"
        )
    stride = _stride(steps)
    steps = np.sign(steps) * np.maximum(np.rint(np.abs(steps) / stride), 1)
    restarts = steps < -_LATEST
    places = np.cumsum(np.append(0, np.where(restarts, 1, steps)))
    arrived = np.bincount((places - places.min()).astype(int)) > 0
    unseen = wraps.sum() * ((period - skips_zero - 1 - np.ptp(numbers)) // stride)
    again, times = np.count_nonzero(steps) + 1 - arrived.sum(), restarts.sum()
    doubts = {
        f"move by {stride:.0f} at a time, which was taken for one packet; if the numbers between them are "
        "losses, give a log of 1 and 0 instead": stride > 1,
        f"start over {'once' if times == 1 else f'{times:,} times'}, first after "
        f"{numbers[restarts.argmax()]:.0f}, and no loss was counted there; {_SEVERAL}": times,
        f"were taken to wrap at {period:.0f}, though they run only from {numbers.min():.0f} to "
        f"{numbers.max():.0f}, which makes up {unseen:,.0f} losses; {_RUNS}": unseen > 1,
        f"come again in {again:,} of {len(numbers):,} rows, which were dropped as late copies; {_RUNS}; "
        f"{_SEVERAL}": again > max(4, len(numbers) / 10),
    }
    return arrived, [doubt for doubt, holds in doubts.items() if holds]


def _stride(steps: Floats) -> float:
    """How far the counter moves for each packet."""
    sizes, uses = np.unique(steps[steps > 0], return_counts=True)
    stride = sizes[uses.argmax()] if uses.sum() >= _FEWEST_STRIDES else 1
    return float(stride if uses[sizes % stride == 0].sum() >= 0.9 * uses.sum() else 1)


def _edges(levels: Floats, threshold: float, count: int) -> Floats:
    """The threshold, and further edges that each halve the commonest range that has several levels."""
    distinct, uses = np.unique(levels[~np.isnan(levels)], return_counts=True)
    if len(distinct) < count:
        raise ValueError(
            f"the log has only {len(distinct)} distinct levels; ask for at most that many states"
        )
    sums, first = np.cumsum(np.append(0, uses)), int(np.searchsorted(distinct, threshold))
    cuts = sorted({0, first, len(distinct)})
    while len(cuts) <= count:
        at = int(np.argmax(np.diff(sums[cuts]) * (np.diff(cuts) > 1)))
        low, high = cuts[at : at + 2]
        cuts.insert(
            at + 1, low + 1 + int(np.abs(sums[low + 1 : high] - (sums[low] + sums[high]) / 2).argmin())
        )
    return np.array([threshold if cut == first else distinct[cut] for cut in cuts[1:-1]])
