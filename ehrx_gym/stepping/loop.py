"""The loop of every replay. Numba compiles it if it can, and otherwise NumPy runs the same lines.

A replay has few receivers, called *lanes*, and millions of slots. Compiled, the loop takes one lane after
another. Uncompiled, it is given one slice for all lanes, so each line must also suit arrays.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ehrx_gym.base.extras import install_hint
from ehrx_gym.chains.auxiliary import MOVES
from ehrx_gym.stepping.walk import pick

# The rows of a lane's record. The first `STATE` are its state, and the others are counts.
BATTERY, PHASE, AUX, HIDDEN, STREAK, TALLIED, OUTAGE, LONGEST = range(8)
STATE, ROWS = TALLIED, LONGEST + 1


class Needs(NamedTuple):
    """The parts of the loop that a link needs. The others are not compiled."""

    aux: bool
    chain: bool
    leak: bool


def play(needs: Needs, count: int, *arguments: Any) -> None:
    """Run the loop on `count` lanes."""
    if not_compiled():
        _loop(lambda _: slice(None), np.asarray, _reached_by_all, *needs)(1, *arguments)
    else:
        _compiled(needs)(count, *arguments)


def not_compiled() -> str | None:
    """How to get the compiled loop, if it cannot run."""
    try:
        import numba
    except (ImportError, OSError):  # also for a NumPy that is too new for it, or a library that does not load
        return f'install the extra "fast": {_hint()}'
    disabled = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
    return 'unset NUMBA_DISABLE_JIT, so that the extra "fast" can compile it' if disabled else None


@cache
def _hint() -> str:
    return install_hint("fast")


@cache
def _compiled(needs: Needs) -> Callable[..., None]:
    import numba

    # An unsigned index spares Numba its check for a negative one.
    return numba.njit(nogil=True)(_loop(np.uintp, np.uintp, numba.njit(inline="always")(_reached), *needs))


def _reached(sums: Any, row: Any, count: int, draw: Any) -> int:
    """The outcome, among `count`, that a draw selects from a row of running sums."""
    outcome = 0
    for edge in range(count - 1):
        outcome += sums[row, edge] <= draw
    return outcome


def _reached_by_all(sums: Any, rows: Any, count: int, draws: Any) -> Any:
    return pick(sums.take(rows, axis=0), draws)


def _loop(
    lane_of: Any, at: Any, reached: Any, has_aux: bool, has_chain: bool, leaks: bool
) -> Callable[..., None]:
    """The first three are the ways to name a lane, make an index and select an outcome: for one, or all."""

    def loop(
        turns: int, record: Any, conditions: Any, slot_tables: Any, aux_tables: Any, sums: Any, rules: Any
    ) -> None:
        """Play a slot for each arrival. Of the last two arguments, one gives the action and one is None.

        Args:
            record: the rows of the lanes' record, which are updated.
            conditions: the draws as [slot, draw, lane], each slot's regime and net gain, the chance
                that one more quantum leaks, and the battery's capacity.
            slot_tables: what a slot costs, leads to and counts as, by [phase, action, channel is good].
            sums: a policy's `cumulative` probabilities, as [(regime, aux, battery, phase), action].
            rules: the least battery for each action but the first, by (rule, phase); the cost of a packet;
                and where each lane's rule begins. The highest action whose level is reached is taken. Only
                such lanes count their outages and their runs of drops.
        """
        batteries, phases, auxes, hiddens, streaks, tallies, outages, longest = record
        draws, regimes, gained, leak_chance, capacity = conditions
        spent, phase_after, tally, move, keeps_streak, drops, phase_count = slot_tables
        edges, decode, following, aux_size = aux_tables
        chain, receivers = edges.shape[1], (capacity + 1) * phase_count
        for slot in range(len(gained)):
            gain, first = gained[slot], regimes[slot] * aux_size * receivers
            for turn in range(turns):  # the lanes take turns, so none waits for its own last lookup
                lane = lane_of(turn)
                battery, phase, place = batteries[lane], phases[lane], 0
                if has_aux:
                    place = auxes[lane]
                action = 0
                if sums is not None:
                    row = battery * phase_count + phase + (first + place * receivers)
                    action = reached(sums, at(row), 4, draws[slot, 0, lane])
                if rules is not None:
                    ack, sample, sample_ack, packet_cost, firsts = rules
                    own = at(firsts[lane] + phase)
                    action = np.maximum(
                        np.maximum(battery >= ack[own], 2 * (battery >= sample[own])),
                        3 * (battery >= sample_ack[own]),
                    )
                    outages[lane] += battery < packet_cost
                if has_chain:
                    hiddens[lane] = hidden = reached(edges, at(hiddens[lane]), chain, draws[slot, 2, lane])
                    place = place * chain + hidden
                entry = at(phase * 8 + action * 2 + (draws[slot, 1, lane] < decode[at(place)]))
                charge = battery - spent[entry] + gain
                if leaks:
                    charge -= draws[slot, -1, lane] < leak_chance
                batteries[lane] = np.minimum(np.maximum(charge, 0), capacity)
                phases[lane] = phase_after[entry]
                tallies[lane] += tally[entry]
                if has_aux:
                    auxes[lane] = following[at(place * MOVES + move[entry])]
                if rules is not None:
                    streaks[lane] = streak = streaks[lane] * keeps_streak[entry] + drops[entry]
                    longest[lane] = np.maximum(longest[lane], streak)

    return loop
