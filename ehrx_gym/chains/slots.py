"""A policy's chain on the states of a model, of whose shape nothing is known.

Where factorising looks cheap, `markov` does so. Elsewhere the same systems are solved by GMRES. Its
preconditioner solves a coarse chain on groups of neighbouring states, which removes the errors that are slow
to go, and then plays a few slots, which removes the others. Where a few busy states take most of the slots,
errors linger among them, and many more slots are played there at little cost. If all that takes as long as
factorising would, or the chain mixes too slowly for its result to be trusted, the chain is factorised after
all, or else the result is marked as not exact.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ehrx_gym.base import progress
from ehrx_gym.base.arrays import Floats, Ints, Sparse
from ehrx_gym.chains import gmres, krylov, markov
from ehrx_gym.chains.markov import Anchored

_FEW_STATES = 400
_CHEAP, _FEWEST_PRODUCTS = 5e7, 300  # nanoseconds, and products with the matrix, that are not worth iterating
_OUT_OF_REACH = 5e11  # nanoseconds; such a factorisation would not fit in memory either
_LEAST = 1e-2  # see `krylov.Refiner`
_TINIEST = 1e-100  # the same where a tiny share matters, as in deciding between closed classes
_LONGEST_PASSAGE = 1e7  # slots from any state to an anchor, beyond which a residual bounds no error
_ROUGH_STEPS, _EASED = 40, 5.0  # a step is so cheap that more of them, each rougher, take less time
_HORIZON = 3e4  # slots, over which a rough evaluation sums what is missing
_FINEST = 5e-3  # the share of an error that it may always leave, since the horizon leaves about as much
_PER_ROUND = 1e-15  # one round of GMRES goes all the way, since a restart would forget the slow errors
_GROUPS = 40
_SLOTS, _SLOTS_WITH_BUSY = 7, 5  # of the preconditioner; odd, so as not to keep step with a period of 2
_BUSY_STATES, _BUSY_SHARE = 0.1, 0.7  # states are busy if so few of them take that share of the slots
_BUSY_SLOTS = 20  # which are played among them alone
_LEAK = 1e-8  # a chance per slot of stopping, which makes the coarse chain's I − P invertible
_LARGEST_BAND = 2e8  # entries, up to which state reduction is tried


class Experience:
    """What the chains of one solve pass on to the next, which differs little.

    Attributes:
        budget: about what factorising takes, in nanoseconds; 0 once that is the way to go.
        groups: each state's group in the coarse chain.
        latest: the latest solution of each kind of system, by state of the model.
        anchors: those of the latest chain.
    """

    def __init__(self, size: int) -> None:
        self.budget: float | None = 0.0 if size <= _FEW_STATES else None
        self.groups = np.zeros(size, dtype=np.intp)
        self.anchors: Ints = np.empty(0, np.intp)
        self.latest = {kind: np.zeros(size) for kind in ("shares", "passage", "bias")}

    @classmethod
    def like(cls, matrix: Sparse) -> "Experience":
        """For chains that add a few hubs to this one. Those would hide which states are neighbours."""
        experience = cls(matrix.shape[0])
        experience.iterates(matrix, np.arange(matrix.shape[0]))
        return experience

    @property
    def must_iterate(self) -> bool:
        """Whether factorising is out of reach, so that a doubtful result has to do."""
        return (self.budget or 0.0) > _OUT_OF_REACH

    def iterates(self, matrix: Sparse, states: Ints) -> bool:
        """Whether chains like this one, on these states, are iterated."""
        if self.budget is None:
            # The states at one distance from a first one separate the others, and fill in as a dense block.
            size, distances = len(states), markov.nearest(matrix, np.array([0]))[1]
            width = float(np.bincount(distances[distances >= 0]).max())
            cost = width**3 + 100 * width * size
            self.budget = cost if cost > max(_CHEAP, _FEWEST_PRODUCTS * matrix.nnz) else 0.0
            # Each state joins the nearest of some random ones. A long and thin chain affords more of them.
            count = int(np.clip(_GROUPS * size / width, 100, _GROUPS / 6 * size**0.5))
            seeds = np.random.default_rng(0).choice(size, count, replace=False)
            self.groups[states] = markov.nearest(matrix, seeds)[0] + 1
        return self.budget > 0


class SlotChain:
    """The chain with this transition matrix on the `states` of a model. Its members are `PacketChain`'s."""

    def __init__(
        self,
        matrix: Sparse,
        states: Ints,
        experience: Experience,
        direct: bool = False,
        least: float = _LEAST,
    ) -> None:
        self.matrix, self._states, self._experience, self._least = matrix, states, experience, least
        self.direct = direct or len(states) <= _FEW_STATES or not experience.iterates(matrix, states)
        self.trusted = True  # whether every iteration so far has a small error

    def closed_classes(self) -> Ints:
        return markov.closed_classes(self.matrix)

    def per_packet(self, rewards: Floats) -> Floats:
        return rewards

    def anchor(self, classes: Ints, likely: Floats | None = None, exact: bool = True) -> Anchored:
        if not self.direct:
            anchored = markov.anchor(self, classes, None, exact=False)
            if not self.direct and (anchored.exact or self._experience.must_iterate):
                self._experience.latest["shares"][self._states] = anchored.stationary
                self._experience.anchors = self._states[anchored.anchors]
                return replace(anchored, exact=anchored.exact and self.trusted)
            self.direct, likely = True, anchored.stationary
        entries = self.matrix.tocoo()
        exact = exact and len(classes) * float(np.abs(entries.row - entries.col).max()) <= _LARGEST_BAND
        likely = markov.few_steps_on(self.matrix) if likely is None else likely
        return markov.anchor(markov.Factorised(self.matrix), classes, likely, exact)

    def approximate_stationary(self) -> Floats:
        """The latest chain's distribution if it fits, or else the coarse chain's, a few slots on."""
        weights, backwards = self._experience.latest["shares"][self._states], self.matrix.T
        if np.abs(backwards @ weights - weights).sum() < 1e-9 * weights.sum():
            # With the same anchors, the latest passage fits too.
            return np.where(np.isin(self._states, self._experience.anchors), np.inf, weights)
        coarse = self._coarse(self.matrix, _LEAK)(np.ones(len(weights)), "T")
        return _player(self.matrix, self._busy, "T")(0.0, coarse)

    def solver(self, anchors: Ints, leak: float) -> markov.System:
        """Solves by iteration until that first fails, and from then on by factorisation if in reach."""
        factorised = cache(lambda: markov.Factorised(self.matrix).solver(anchors, leak))
        cut, experience = self.matrix / (1 + leak), self._experience
        cut.data[np.isin(cut.indices, anchors, kind="table")] = 0.0
        coarse, cost = cache(lambda: self._coarse(cut, 1e-13)), 2.0 * _SLOTS * (cut.nnz + cut.shape[0])
        player = cache(lambda way: _player(cut, self._busy, way))

        def solve(right: Floats, way: Literal["N", "T"], rough: bool = False) -> Floats:
            def preconditioner(vector: Floats) -> Floats:
                return player(way)(vector, coarse()(vector, way))

            if not self.direct and (experience.must_iterate or not leak):
                steps = cut if way == "N" else cut.T
                latest = experience.latest["shares" if way == "T" else "passage" if rough else "bias"]
                start = _fitted(latest[self._states], anchors, way, rough)
                is_near = np.linalg.norm(right + steps @ start - start) < np.linalg.norm(right)
                refiner = krylov.Refiner(experience.budget or 0.0, self._least, _PER_ROUND)
                found, is_done = refiner.refined(
                    right, steps.dot, preconditioner, cost, rough, start if is_near else None
                )
                self.trusted &= is_done and not (rough and found.max() > _LONGEST_PASSAGE)
                if self.trusted or experience.must_iterate:
                    latest[self._states] = found
                    return found
                if not is_done:
                    experience.budget = 0.0
            self.direct = True
            return factorised()(right, way)

        return solve

    def roughly(
        self, rewards: Floats, values: Floats, gain: float, share: float, like: "SlotChain"
    ) -> tuple[Floats, float] | None:
        """The change of the values looks only `_HORIZON` slots ahead.

        A policy that is not yet optimal can have regions that a run all but never leaves. Their values are so
        large that a rough result is noise elsewhere, and the next policy would be worse still.
        """
        if self.direct:
            return None
        play = _player(self.matrix, like._busy, "N")

        def preconditioner(vector: Floats) -> Floats:
            coarse = like._short_sighted(vector, "N")
            rise = coarse.mean() / _HORIZON
            change = play(vector - rise, coarse - coarse.mean())
            return np.asarray(change + (rise - change.mean()))

        def system(change: Floats) -> Floats:
            """The mean of a change of the values stands for the change of the gain."""
            image: Floats = (1 + 1 / _HORIZON) * change - self.matrix @ change
            image += (1 - 1 / _HORIZON) * change.mean()
            return image

        residual = rewards - gain + self.matrix @ values - values
        change = gmres.one_round(system, preconditioner, residual, max(_EASED * share, _FINEST), _ROUGH_STEPS)
        values = self._experience.latest["bias"][self._states] = values + change
        return values, gain + float(change.mean())

    @cached_property
    def _short_sighted(self) -> markov.Solver:
        return self._coarse(self.matrix, 1 / _HORIZON)

    @cached_property
    def _likely(self) -> Floats:
        return markov.few_steps_on(self.matrix)

    @cached_property
    def _busy(self) -> Ints:
        """The few states that take most of the slots, or none if the chain is spread out."""
        count = int(_BUSY_STATES * len(self._likely))
        busy = np.sort(np.argpartition(-self._likely, count)[:count])
        return busy if self._likely[busy].sum() > _BUSY_SHARE * self._likely.sum() else busy[:0]

    @cached_property
    def _averages(self) -> tuple[Ints, Sparse]:
        """Each state's group, and the mean over each group, in which a state counts by how likely it is."""
        groups = self._experience.groups[self._states]
        groups = (np.bincount(groups) > 0).cumsum()[groups] - 1
        weights = self._likely + 1e-9
        weights /= np.bincount(groups, weights)[groups]
        return groups, sparse.csc_array((weights, groups, np.arange(len(groups) + 1))).tocsr()

    def _coarse(self, steps: Sparse, leak: float) -> markov.Solver:
        """An approximate inverse of I − steps, whose results are constant over each group."""
        groups, average = self._averages
        merged = sparse.csr_array((steps.data, groups[steps.indices], steps.indptr), average.shape[::-1])
        system = sparse.eye_array(average.shape[0]) * (1 + leak) - average @ merged
        factors = splu(sparse.csc_array(system))

        def solve(right: Floats, way: Literal["N", "T"]) -> Floats:
            if way == "N":
                return np.asarray(factors.solve(average @ right)[groups])
            return np.asarray(factors.solve(np.bincount(groups, right), "T") @ average)

        return solve


def _player(matrix: Sparse, busy: Ints, way: str) -> Callable[[Floats | float, Floats], Floats]:
    """What takes `right` and a guess a few steps on for x = right + matrix @ x, or with its transpose."""
    steps, among_busy = (each if way == "N" else each.T for each in (matrix, matrix[busy][:, busy]))

    def play(right: Floats | float, guess: Floats) -> Floats:
        progress.tick("solving")
        for slot in range(_SLOTS_WITH_BUSY if len(busy) else _SLOTS):
            before, guess = guess, steps @ guess
            guess += right
            if slot == 1 and len(busy):  # the later slots spread the result to the other states
                change, total = guess[busy] - before[busy], guess[busy]
                for _ in range(_BUSY_SLOTS):
                    change = among_busy @ change
                    total += change
                guess[busy] = total
        return guess

    return play


def _fitted(latest: Floats, anchors: Ints, way: str, rough: bool) -> Floats:
    """An earlier solution, as it would be with these anchors."""
    if way == "T":
        return latest / (latest[anchors].max() or 1.0)
    return latest if rough else latest - latest[anchors].mean()


def long_run(
    matrix: Sparse, start: Floats, experience: Experience, tiny: bool = False
) -> tuple[Ints, Floats, bool]:
    """As `markov.long_run`, and whether the shares, or with `tiny` even the least, have kept their digits."""
    exact = []

    def stationary(chain: Sparse, classes: Ints, states: Ints | None) -> Floats:
        if states is None:
            own = SlotChain(chain, np.arange(len(classes)), Experience(len(classes)), least=_TINIEST)
        else:
            own = SlotChain(chain, states, experience, least=_TINIEST if tiny else _LEAST)
        anchored = own.anchor(classes)
        exact.append(anchored.exact)
        return anchored.stationary

    with np.errstate(invalid="ignore"):
        classes, shares = markov.long_run(matrix, start, stationary)
    return classes, shares, all(exact) and bool(np.isfinite(shares).all())
