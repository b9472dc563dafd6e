"""A policy's run on a given harvest, as machine code. Only a replay loads this module, and Numba with it.

A replay has few receivers and millions of slots, so NumPy's cost per call would be nearly all of its time.
The loop is `Batch.play` on the same tables and draws, and the tests hold the two to the same counts.
"""

from typing import Any

import numba
import numpy as np

from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.chains.auxiliary import MOVES
from ehrx_gym.chains.tables import MOVE, Tables
from ehrx_gym.stepping.batch import TALLY, Batch, split_tally
from ehrx_gym.stepping.walk import cumulative

_at: Any = np.uintp  # an unsigned index spares Numba its check for a negative one


def play(tables: Tables, sums: Floats, batch: Batch, draws: Floats, regimes: Ints, amounts: Ints) -> Ints:
    """Play a slot for each arrival, and return the decodes and the drops of each receiver.

    Args:
        sums: the `cumulative` action probabilities of each state.
        draws: [slot, draw, receiver]. The first draw is for the action and the second for decoding.
    """
    layout, aux = tables.layout, tables.aux
    counts = np.zeros(len(batch.receiver), dtype=np.int64)
    _play(
        (batch.receiver, batch.aux, batch.hidden, int(batch.regime[0])),
        (draws, regimes, amounts - int(tables.leak), float(tables.leak % 1)),
        (tables.event.ravel(), tables.battery_after.ravel(), tables.phase_after.ravel(), sums.ravel()),
        (cumulative(aux.transition), aux.decode.ravel(), aux.following.ravel()),
        (tables.capacity, layout.phases, layout.regimes, layout.aux_size),
        counts,
    )
    batch.regime = np.full_like(batch.regime, regimes[-1])
    return split_tally(counts)


@numba.njit(nogil=True)
def _play(states: Any, conditions: Any, slot_tables: Any, aux_tables: Any, sizes: Any, counts: Any) -> None:
    receivers, aux_states, hiddens, regime = states
    draws, regimes, gained, leak_chance = conditions
    events, battery_after, phase_after, sums = slot_tables
    edges, decode, following = aux_tables
    capacity, phases, regime_count, aux_size = sizes
    chain = edges.shape[1]
    for slot in range(len(gained)):
        for run in range(len(receivers)):  # the runs take turns, so none waits for its own last lookup
            receiver, aux, draw = receivers[run], aux_states[run], draws[slot, 0, run]
            row = 4 * ((receiver * regime_count + regime) * aux_size + aux)
            action = (sums[_at(row)] <= draw) + (sums[_at(row + 1)] <= draw) + (sums[_at(row + 2)] <= draw)
            place = aux
            if chain > 1:
                hidden = 0
                for edge in range(chain - 1):
                    hidden += edges[_at(hiddens[run]), edge] <= draws[slot, 2, run]
                hiddens[run], place = hidden, aux * chain + hidden
            entry = _at(receiver * 8 + action * 2 + (draws[slot, 1, run] < decode[_at(place)]))
            battery = battery_after[entry] + gained[slot]
            if leak_chance:
                battery -= draws[slot, -1, run] < leak_chance
            receivers[run] = min(max(battery, 0), capacity) * phases + phase_after[entry]
            if aux_size > 1:
                aux_states[run] = following[_at(place * MOVES + MOVE[events[entry]])]
            counts[run] += TALLY[events[entry]]
        regime = regimes[slot]
