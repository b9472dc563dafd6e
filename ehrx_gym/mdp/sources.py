"""The tables of a model that is given as a link or as arrays."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Array, Floats
from ehrx_gym.chains.process import outcomes, reachable_process
from ehrx_gym.chains.tables import EVENTS, compile_link, decision_tables
from ehrx_gym.chains.tables import Tables as LinkTables
from ehrx_gym.link import Link, partly_observed
from ehrx_gym.mdp.draw import rounding_fix
from ehrx_gym.mdp.states import named_tuple
from ehrx_gym.mdp.tables import Tables, tables_of

_FLAGS = ("decoded", "dropped", "new_packet", "acked")
_FORGOTTEN = 1e-9  # a state of the channel that changes a later slot's chances by less tells nothing


def of_link(link: Link) -> tuple[list[Any], Tables]:
    """The states that can occur on a link, from the emptiest one in which it can start, and their tables."""
    tables = _without_hidden_state(link)
    layout, first_slot = tables.layout, tables.first_slot()
    start, numbers = np.flatnonzero(first_slot)[0], np.sort(reachable_process(tables).states)
    numbers = np.append(start, numbers[numbers != start])
    position = np.full(layout.size, -1)
    position[numbers] = np.arange(len(numbers))
    receiver, regime, aux = layout.split(numbers)
    allowed = tables.allowed[receiver]
    pairs, posts, chances, codes = outcomes(tables, receiver, regime, aux, allowed)
    # Each of those outcomes goes on with every harvest, and with either whole number next to the leak.
    leak, fraction = divmod(tables.leak, 1)
    arrivals, leaks = tables.arrivals, np.array([1 - fraction, fraction])
    receiver, regime, aux = layout.split(posts)
    row, harvest, more = np.nonzero((arrivals.chance[:-1, :, None] * leaks > 0)[regime])
    battery, phase = layout.split_receiver(receiver[row])
    charged = tables.charge(battery, phase, arrivals.amount[harvest] - int(leak) - more)
    targets = position[layout.join(charged, arrivals.regime[harvest], aux[row])]
    chances = chances[row] * arrivals.chance[regime[row], harvest] * leaks[more]
    kinds, events = np.unique(harvest * len(tables.spent) + codes[row], return_inverse=True)
    harvest, code = np.divmod(kinds, len(tables.spent))
    metrics = {name: getattr(EVENTS, name)[code] for name in _FLAGS}
    metrics["energy_spent"], metrics["cost"] = tables.spent[code], metrics["dropped"].astype(float)
    metrics["energy_harvested"] = arrivals.amount[harvest]
    columns = [each.tolist() for each in layout.components(numbers).values()]
    states = list(map(named_tuple("State", layout.names), *columns))
    counts = np.bincount(pairs[row], minlength=allowed.size)
    return states, tables_of(first_slot[numbers], counts, targets, chances, events, metrics)


def _without_hidden_state(link: Link) -> LinkTables:
    """The link's own tables, if what a sampled channel's state leaves out no longer matters."""
    tables = compile_link(link)
    size, count = (aux := tables.aux).decode.shape
    oldest = aux.latest[aux.start + size // count - 1]
    if partly_observed(link) and np.ptp(oldest @ aux.transition[:-1], axis=0).max() > _FORGOTTEN:
        warnings.warn(
            'a model has no hidden state, so under csi="sampled" a receiver that has skipped `memory` slots '
            "is told the channel's state of that long ago, and the optimum is the link's genie-aided bound; "
            "a longer memory narrows the difference",
            RuntimeWarning,
            stacklevel=4,
        )
        return decision_tables(link)
    return tables


def of_arrays(
    transitions: Any, metrics: Mapping[str, Any], mask: Any, start: int
) -> tuple[list[int], int, Tables]:
    """The states' own numbers with `start` first, the number of actions, and the tables."""
    try:
        matrices = [sparse.csr_array(each, dtype=float) for each in transitions]
        size, count = matrices[0].shape[1], len(matrices)
    except (TypeError, ValueError, IndexError):
        matrices = []
    if not matrices or any(each.shape != (size, size) for each in matrices):
        raise ValueError(
            "transitions must hold a square matrix [state, next state] for each action, all of one size; "
            "turn an array [state, action, next state] round with .swapaxes(0, 1)"
        )
    if checks.whole("start", start) >= size:
        raise ValueError(f"start must be the number of a state, from 0 to {size - 1}, got {start!r}")
    order = np.append(int(start), np.delete(np.arange(size), int(start)))
    allowed = np.ones((size, count), bool) if mask is None else _by_pair("mask", mask, size, count) != 0
    for state in np.flatnonzero(~allowed.any(axis=1)):
        raise ValueError(f"no action is feasible in state {state}; set one entry of mask[{state}] to True")
    rows, actions = np.nonzero(allowed[order])
    steps = sparse.vstack(matrices, format="csr")[actions * size + order[rows]]
    steps.eliminate_zeros()
    sums, least = steps.sum(axis=1), steps.min(axis=1).toarray().ravel()
    for wrong in np.flatnonzero(~(np.abs(sums - 1) <= checks.SUM_TOLERANCE) | (least < 0)):
        fix = rounding_fix(sums[wrong]) or "correct that row of transitions, or mask the action"
        raise ValueError(
            f"in state {order[rows[wrong]]} with action {actions[wrong]}, the probabilities must be at least "
            f"0 and sum to 1, but the least is {least[wrong]:.12g} and they sum to {sums[wrong]:.12g}; {fix}"
        )
    by_event: dict[str, Array] = {}
    for name, values in metrics.items():
        by_event[name] = _by_pair(name, values, size, count)[order[rows], actions]
        for wrong in np.flatnonzero(~np.isfinite(by_event[name])):
            raise ValueError(
                f"in state {order[rows[wrong]]} with action {actions[wrong]}, the metric {name!r} is "
                f"{str(by_event[name][wrong]).replace('nan', 'NaN')}; make it finite, or mask the action"
            )
    counts = np.zeros((size, count), dtype=int)
    counts[rows, actions] = lengths = np.diff(steps.indptr)
    targets, events = np.argsort(order)[steps.indices], np.arange(len(rows)).repeat(lengths)
    first_slot = (order == start).astype(float)
    return order.tolist(), count, tables_of(first_slot, counts.ravel(), targets, steps.data, events, by_event)


def _by_pair(name: str, values: Any, size: int, count: int) -> Floats:
    try:
        table = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, indexed [state, action]") from None
    if table.shape != (size, count):
        raise ValueError(
            f"{name} must be indexed [state, action], with shape {size, count}, got {table.shape}"
        )
    return table
