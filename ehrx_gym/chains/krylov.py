"""The packet chain's linear systems by GMRES, for links whose matrix would be too full to factorise.

Many harvest amounts, or many regimes, spread a packet's start over hundreds of next starts. A product
with the matrix still costs only one pass over the layers. That same spread soon flattens any rough error,
so only errors that are smooth in the battery are slow to go. Those are removed on a coarse copy of the
chain, with the battery on a grid, which is small enough to factorise.

Unless a rough one is asked for, a result is accepted only once every state's equation holds to rounding
error, relative to that state's own terms. Where iteration does not get there in the time that factorising
would take, it returns None.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ehrx_gym.base.arrays import Floats, Ints, Sparse
from ehrx_gym.chains import gmres, markov
from ehrx_gym.chains.gmres import Map
from ehrx_gym.chains.process import Process

_Attempt: TypeAlias = Callable[[Floats, Literal["N", "T"], bool], Floats | None]

_FULL_ROW = 240  # next starts per start, from which forming the matrix costs more than iterating
_MANY_AMOUNTS = 12
_CHEAP_LU = 3e9  # starts × band²
_STEP_OVERHEAD = 3e5  # nanoseconds
_COARSE_LU = 2e8
_ROUNDING = 1e-14
_PER_ROUND, _ROUGH = 1e-8, 1e-4
_MOST_STEPS, _MOST_ROUNDS = 100, 40


@lru_cache(maxsize=4)
def budget(process: Process) -> float:
    """About what factorising a chain would cost, in nanoseconds; 0 where that is too cheap to iterate."""
    layout, hidden = process.tables.layout, len(process.tables.aux.start)
    # A count of skipped slots only hangs chains off the other states, which fills in little.
    starts = process.starts * (hidden / layout.aux_size if hidden > 1 else 1)
    full = process.arrivals.nnz > _MANY_AMOUNTS * len(process.post_states)
    if starts < _FULL_ROW or (starts**3 < _CHEAP_LU and not full):
        return 0.0
    # The fewer packets it takes to get from a full battery to the farthest state, the wider the band.
    order, before = csgraph.breadth_first_order(process.any_step(), process.starts - 1)
    node, steps = order[-1], 1
    while (node := before[node]) >= 0:
        steps += 1
    band = starts * min(4 * len(process.layers) / steps, 1.0)
    if starts * band**2 < _CHEAP_LU and not (full and band > _FULL_ROW):
        return 0.0
    tables = process.tables
    reach = len(process.layers) * (np.ptp(tables.net.amount) + tables.spent.max()) / (tables.capacity + 1)
    row = starts * min(reach, 1.0) if full else band
    return float(0.3 * starts * band**2 + process.arrivals.nnz * row)  # the LU, and forming the matrix


class Refiner:
    """Solves linear systems until `budget` nanoseconds are spent.

    No equation need hold more closely than to the rounding of a share `least` of the largest term.
    """

    def __init__(self, budget: float, least: float, per_round: float = _PER_ROUND) -> None:
        self._left, self._least, self._per_round = budget, least, per_round

    def refined(
        self,
        right: Floats,
        step: Map,
        preconditioner: Map,
        cost: float,
        rough: bool,
        start: Floats | None = None,
    ) -> tuple[Floats, bool]:
        """Solve x = right + step(x) by rounds of GMRES on what is still missing, and tell if that ended.

        A step takes `cost` nanoseconds. The search begins at `start`, or else at 0.
        """

        def system(guess: Floats) -> Floats:
            self._left -= cost
            return guess - step(guess)

        found, residual, share = np.zeros(len(right)), right, _ROUGH if rough else self._per_round
        if start is not None:
            found = start.copy()
            residual, share = self._missing(right, step, found, rough)
        for _ in range(_MOST_ROUNDS):
            if not (scale := np.abs(residual).max()):
                return found, True
            if self._left < 0:
                break
            change = gmres.one_round(system, preconditioner, residual / scale, share, _MOST_STEPS)
            stalled = gmres.misses(system, change, residual / scale, share)
            found += scale * change
            residual, share = self._missing(right, step, found, rough)
            if stalled and not np.abs(residual).max() < 0.1 * scale:
                break
        return found, False

    def _missing(self, right: Floats, step: Map, found: Floats, rough: bool) -> tuple[Floats, float]:
        """The residual, which is 0 where `found` will do, and the share that the next round may leave."""
        residual, sizes = right + step(found) - found, np.abs(found)
        if rough and (np.abs(residual) <= 100 * _ROUGH * np.abs(right)).all():
            return np.zeros(len(right)), _ROUGH
        noise = _ROUNDING * (np.abs(right) + sizes + step(sizes) + self._least * sizes.max())
        # What is left in the large terms must not drown what is still missing in the small ones.
        residual[np.abs(residual) <= noise * (0.25 if (np.abs(residual) > noise).any() else 1)] = 0.0
        return residual, max(
            self._per_round, 0.03 / max(float((np.abs(residual) / (noise + 1e-300)).max()), 1.0)
        )


class Iterated(Refiner):
    """Solves the systems of the packet chain with these `choices`, from products with its matrix P."""

    def __init__(self, process: Process, choices: Sparse) -> None:
        # No PDP is below this, so no smaller share of the largest term can matter.
        super().__init__(budget(process), max(process.tables.least_pdp, 1e-100))
        self._process, self._grid = process, _grid(process)
        self._coarse = self._grid.chain(choices)

    def coarse_stationary(self) -> Floats:
        """Approximate stationary weights, from the coarse chain alone."""
        return self._leaky(np.ones(self._process.starts), "T")

    @cached_property
    def _leaky(self) -> markov.Solver:
        return self._grid.solver(self._coarse, np.full(self._process.starts, 1 - 1e-9))[0]

    def correction(
        self, product: markov.Solver, lengths: Floats, residual: Floats, share: float
    ) -> Floats | None:
        """The x with x − Px + mean(x) · lengths = residual, to within a `share` of it; None if that is slow.

        `product` may be that of another chain, if its policy differs little from this one's.
        """
        slope = self._leaky(lengths, "N")
        slope /= 1 + slope.mean()

        def preconditioner(right: Floats) -> Floats:
            values = self._leaky(right, "N")
            return values - slope * float(values.mean())

        def system(guess: Floats) -> Floats:
            return guess - product(guess, "N") + lengths * float(guess.mean())

        change = gmres.one_round(system, preconditioner, residual, share, _MOST_STEPS)
        return None if gmres.misses(system, change, residual, share) else change

    def solver(self, product: markov.Solver, anchors: Ints, leak: float) -> _Attempt:
        """As `markov.Solvable.solver`, but None where iteration fails. `product` multiplies by P or Pᵀ."""
        kept = np.full(self._process.starts, 1 / (1 + leak))
        kept[anchors] = 0.0
        preconditioner, entries = self._grid.solver(self._coarse, kept)
        cost = 2 * (entries + self._process.arrival_cost) + 100 * len(kept) + _STEP_OVERHEAD
        steps: dict[str, Map] = {
            "N": lambda values: product(kept * values, "N"),
            "T": lambda weights: kept * product(weights, "T"),
        }

        def attempt(right: Floats, way: Literal["N", "T"], rough: bool) -> Floats | None:
            found, is_done = self.refined(
                right / (1 + leak), steps[way], lambda guess: preconditioner(guess, way), cost, rough
            )
            return found if is_done else None

        return attempt


@dataclass(frozen=True, eq=False)
class _Grid:
    """The states with the battery on a grid."""

    average: Sparse  # grid × states
    arrivals: Sparse  # post-decision states × grid
    to_starts: Sparse  # packet starts × grid: linear interpolation
    from_starts: Sparse  # grid × packet starts
    layers: list[slice]

    def chain(self, choices: Sparse) -> Sparse:
        """The packet chain on the grid."""
        steps = self.average @ choices @ self.arrivals
        ends = steps[:, self.layers[0]]
        chain = ends[self.layers[-1]]
        for layer, following in reversed(list(pairwise(self.layers))):
            if sparse.issparse(chain) and chain.nnz > 0.1 * chain.shape[0] * chain.shape[1]:
                chain = chain.toarray()  # with many regimes and few cells
            chain = steps[layer, following] @ chain + ends[layer]
        return sparse.csr_array(chain)

    def solver(self, steps: Sparse, kept: Floats) -> tuple[markov.Solver, int]:
        """An approximate inverse of I − P, and its size. A packet goes on from a start with chance `kept`."""
        stops = self.from_starts @ (1 - kept)
        matrix = sparse.diags_array(np.full(len(stops), 1 + 1e-13)) - steps @ sparse.diags_array(1 - stops)
        factors = splu(sparse.csc_array(matrix), "NATURAL", diag_pivot_thresh=0.0)  # a band of a few cells

        def preconditioner(right: Floats, way: Literal["N", "T"]) -> Floats:
            into, out_of = (
                (self.from_starts, self.to_starts) if way == "N" else (self.to_starts.T, self.from_starts.T)
            )
            coarse = into @ right
            return np.asarray(right + out_of @ (factors.solve(coarse, way) - coarse))

        return preconditioner, factors.nnz


@lru_cache(maxsize=2)
def _grid(process: Process) -> _Grid:
    tables, layout = process.tables, process.tables.layout
    chances, amounts = tables.net.chance[-1], np.clip(tables.net.amount, -tables.capacity, tables.capacity)
    spread = np.sqrt(chances @ (amounts - chances @ amounts) ** 2 + tables.spent.max() ** 2 / 16)
    width = layout.regimes * layout.aux_size
    cells = int(max(min(1.5 * tables.capacity / max(spread, 4.0), _COARSE_LU / (4 * width) ** 3), 1))
    receiver, regime, aux = layout.split(process.states)
    battery, phase = layout.split_receiver(receiver)
    place = battery * (cells / max(tables.capacity, 1))
    below = np.minimum(place.astype(np.int64), cells - 1)
    weights = np.column_stack([below + 1 - place, place - below]).clip(0, 1)
    nodes = [layout.join(layout.receiver(below + up, phase), regime, aux) for up in (0, 1)]
    rows, used = np.indices(weights.shape)[0], weights > 0
    attempts = np.repeat(np.arange(len(process.layers)), [each.stop - each.start for each in process.layers])
    keys, columns = np.unique(
        (np.column_stack(nodes) + layout.size * attempts[:, None])[used], return_inverse=True
    )
    layers = [
        slice(*pair) for pair in pairwise(np.searchsorted(keys, layout.size * np.arange(attempts[-1] + 2)))
    ]
    spreading = sparse.csr_array((weights[used], (rows[used], columns)))
    average = sparse.csr_array(sparse.diags_array(1 / spreading.sum(axis=0)) @ spreading.T)
    starts = slice(process.starts)
    return _Grid(
        average,
        process.arrivals @ spreading,
        spreading[starts, layers[0]],
        average[layers[0], starts],
        layers,
    )
