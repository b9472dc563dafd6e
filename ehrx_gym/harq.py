"""Hybrid ARQ: the chance that a sample decodes, given that the n before it failed together.

With F(n) the chance that n samples fail together, it is (F(n) − F(n+1)) / F(n). They fail while a sum
stays under a limit: the sum of their gains under the decode threshold ("chase"), or the sum of their
log2(1 + tx_power · gain) under the rate ("incremental").
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import count, islice
from typing import Any, TypeAlias

import numpy as np

from ehrx_gym import power_gain
from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Floats
from ehrx_gym.channel import Channel, Fading, FadingModel, decode_probability, tails
from ehrx_gym.markov_channel import MarkovChannel

Harq: TypeAlias = str | Sequence[float] | None
SCHEMES = ("chase", "incremental")
_CELLS = 2048
_NEVER = 1e-200  # a run of failures this rare changes no metric, so the last chance repeats from there
_MOST_SUMS = 4_000_000


def as_harq(value: Any, channel: Channel) -> Harq:
    """A scheme's name or a tuple of probabilities, if `channel` admits it."""
    if value is None:
        return None
    if isinstance(channel, MarkovChannel):
        raise ValueError(
            "HARQ on a Markov channel is not modelled; leave out harq, or use a channel such as Rayleigh()"
        )
    if not isinstance(value, str):
        return checks.probabilities('harq, unless it is "chase" or "incremental",', value)
    if (scheme := checks.spelled_as(value, SCHEMES)) is None:
        raise ValueError(
            f"unknown harq {value!r}; {checks.suggestion(value, [*SCHEMES])} (or give a list of numbers)"
        )
    if isinstance(channel, float):
        raise ValueError(
            f'harq="{value}" needs the distribution of the gain, and the channel is only a probability; '
            "use a fading model such as Rayleigh(), or give harq as a list of decode probabilities"
        )
    return scheme


def chances(harq: str | Sequence[float], channel: Channel, attempts: int) -> tuple[float, ...]:
    """The decode probability after each number of failures, from 0 to `attempts` − 1."""
    if isinstance(harq, str):
        assert isinstance(channel, FadingModel)
        harq = _combined(harq, channel, attempts)
    return (*harq[:attempts], *[harq[-1]] * (attempts - len(harq)))


@lru_cache(maxsize=16)
def _combined(scheme: str, model: FadingModel, attempts: int) -> tuple[float, ...]:
    first, later = decode_probability(model), attempts - 1
    if first == 1:
        return (first,)
    if isinstance(model, Fading) and power_gain.is_discrete(model.gain):
        rest = list(islice(_by_atoms(scheme, model), later))
    elif scheme == "chase" and not isinstance(model, Fading):
        rest = list(islice(_in_closed_form(model), later))
    else:  # the error falls with the square of a cell's width, so two grids cancel most of it
        coarse, fine = (islice(_on_grid(scheme, model, cells), later) for cells in (_CELLS, 2 * _CELLS))
        rest = [(4 * near - far) / 3 for far, near in zip(coarse, fine, strict=False)]
    return (first, *np.clip(rest, 0, 1).tolist())


def _in_closed_form(model: FadingModel) -> Iterator[float]:
    level = power_gain.threshold(model.rate, model.tx_power)
    for copies in count(1):
        (failed, passed), (fails, passes) = tails(model, level, copies), tails(model, level, copies + 1)
        if failed < _NEVER:
            return
        yield float((failed - fails if failed < 0.5 else passes - passed) / failed)


def _on_grid(scheme: str, model: FadingModel, cells: int) -> Iterator[float]:
    """Follow the distribution of the sum, given that it is under the limit, on cells of equal width."""
    shares = np.linspace(0, 1, cells + 1)
    if scheme == "chase":
        edges = shares * power_gain.threshold(model.rate, model.tx_power)
    else:
        edges = np.minimum(np.expm1(shares * model.rate * np.log(2)) / model.tx_power, 1e290)
    below, above = tails(model, edges)
    one = np.maximum(np.diff(below[1:], prepend=0.0), 0.0)
    step = (one + np.append(0.0, one[:-1])) / 2  # two points in cells j and k sum to cell j + k or the next
    enough = (above[:0:-1] + above[-2::-1]) / 2
    sums, failed = one, 1.0
    while (failed := failed * sums.sum()) > _NEVER:
        sums = sums / sums.sum()
        yield float(sums @ enough)
        sums = np.convolve(sums, step)[:cells]


def _by_atoms(scheme: str, model: Fading) -> Iterator[float]:
    """Follow the distribution of the sum exactly, as shares of the limit."""
    level = power_gain.threshold(model.rate, model.tx_power)
    values, weights = power_gain.atoms_below(model.gain, level)
    values, weights = np.maximum(values[weights > 0], 0.0), weights[weights > 0]
    values = values / level if scheme == "chase" else np.log2(1 + model.tx_power * values) / model.rate
    sums: Floats = values
    masses, failed = weights, 1.0
    while (failed := failed * masses.sum()) > _NEVER:
        if len(sums) * len(values) > _MOST_SUMS:
            raise ValueError("the sums of this discrete gain take too many values; give harq as a list")
        totals, joint = np.add.outer(sums, values), np.outer(masses / masses.sum(), weights)
        short = totals < 1 - power_gain.TIE
        yield decode_probability(model) + float(joint[~short].sum())
        _, first, places = np.unique(totals[short].round(13), return_index=True, return_inverse=True)
        sums, masses = totals[short][first], np.bincount(places, joint[short]).astype(float)
