"""Whether a fitted link predicts what a replay of its own trace gives, for the myopic policy."""

import math
from dataclasses import replace

import numpy as np

from ehrx_baselines.scoring import Row
from ehrx_gym import Link, evaluate, myopic, traces
from ehrx_gym.base.arrays import Floats
from ehrx_gym.traces.replaying import replay_supply, supply_of

MOST_SLOTS = 10_000_000
_MOST_STATES = 100_000
_STRETCHES = 4
_FEWEST_READINGS = 100  # in an excerpt
_TOLERANCE = (0.003, 0.01)  # metrics part by a quarter of their size, kept within these bounds


def check(link: Link, fit: traces.Fit, readings: Floats) -> Row | None:
    """The predicted and the replayed metrics, or None where they cannot be had quickly.

    Of a long trace, a few stretches are replayed. The prediction is then that of a fit to those stretches,
    so that the choice of weather cannot make the metrics part.
    """
    room, whole = MOST_SLOTS // fit.slots_per_reading, len(readings) * fit.slots_per_reading
    if math.prod(link.state_shape) > _MOST_STATES or room < min(_FEWEST_READINGS, len(readings)):
        return None
    if len(readings) > room:
        count, length = (_STRETCHES, room // _STRETCHES) if len(readings) > _STRETCHES * room else (1, room)
        starts = np.linspace(0, len(readings) - length, 2 * count + 1).astype(int)[1::2]
        readings = readings[(starts[:, None] + np.arange(length)).ravel()]
        mean, regimes = float(fit.levels(readings).mean()), len(fit.thresholds) + 1
        try:
            fit = traces.fit_harvest(
                readings, mean, regimes, slots_per_reading=fit.slots_per_reading, quantity=fit.quantity
            )
        except ValueError:  # the stretches are dark, or have too few levels
            return None
        link = replace(link, harvest=fit.harvest)
    slots = len(readings) * fit.slots_per_reading
    policy = myopic(link)  # the fit closes the trace into a loop, so the replay goes round it too
    predicted, replayed = evaluate(policy), replay_supply(policy, supply_of(fit, readings), 0, warm_up=True)
    row: Row = {"policy": "myopic", "slots": slots, "trace_slots": whole, "parted": False}
    for name, estimate in (("pdp", replayed.pdp), ("throughput", replayed.throughput)):
        exact = getattr(predicted, name)
        if math.isnan(estimate.mean) or math.isnan(exact):
            return None
        row |= {name: estimate.mean, f"predicted_{name}": exact}
        gap = max(estimate.low - exact, exact - estimate.high)
        row["parted"] |= bool(gap > np.clip(min(exact, estimate.mean) / 4, *_TOLERANCE))
    return row


def caption(row: Row | None) -> str:
    """What the metrics of `check` are."""
    if row is None:
        return "The fit was not checked by a replay; ehrx compare --trace replays a trace in full."
    if row["slots"] == row["trace_slots"]:
        return "The trace replayed (simulated), beside what the fitted link predicts:"
    return (
        f"{row['slots']:,} of the trace's {row['trace_slots']:,} slots replayed (simulated), "
        "beside what a fit to those slots predicts:"
    )


def warning(row: Row) -> str:
    """For metrics that part."""
    return (
        f"the fit predicts a PDP of {row['predicted_pdp']:.3g} and a throughput of "
        f"{row['predicted_throughput']:.3g} where the replay gives {row['pdp']:.3g} and "
        f"{row['throughput']:.3g}: the fit misses a cycle in the trace, such as day and night, that matters "
        "for this battery. Other policies may be further off, so judge them with ehrx compare --trace"
    )
