"""The maximal *end components* of a model: the sets of states in which some policy can stay for ever.

Whatever the policy, a run ends in one of them, and from then on takes only actions that cannot leave it.
Within one, every state can reach every other, so one long-run mean is the best from all of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ehrx_gym.base.arrays import Bools, Floats, Ints, over_actions
from ehrx_gym.chains import markov
from ehrx_gym.chains.layered import Layered, one_layer, restricted
from ehrx_gym.chains.slots import Experience, SlotChain
from ehrx_gym.optimal.parts import Parts
from ehrx_gym.slot import highest_feasible


@dataclass(frozen=True, eq=False)
class Components(Parts):
    """A process of one layer, on the `states` of a model."""

    states: Ints
    experience: Experience

    def chain(self, actions: Ints, direct: bool = False) -> SlotChain:
        return SlotChain(self.process.taking(actions), self.states, self.experience, direct)

    @property
    def iterated(self) -> bool:
        if self.experience.budget is None:
            return not self.chain(highest_feasible(self.process.allowed)).direct
        return self.experience.budget > 0

    def options(self, attempt: int, posts: Floats, reward: Floats) -> Floats:
        # Transposing each result costs less than a reordered copy of all the transitions of a model.
        expected = (self.process.decisions @ posts).reshape(self.process.allowed.shape)
        return np.asarray(np.add(expected.T, reward, order="C"))


def as_one_part(process: Layered, experience: Experience | None = None) -> Components:
    """The whole of `process`. Without `experience`, nothing has been learnt about its chains."""
    states, size = np.arange(process.size), process.size
    return Components(
        process, 0 * states, np.ones(1), np.ones(size, bool), states, experience or Experience(size)
    )


def end_components(whole: Layered, experience: Experience) -> Components:
    """The maximal end components as parts, each with the actions that cannot leave it."""
    staying, labels = _staying(whole)
    inside, process = over_actions(np.logical_or, staying), whole
    if not np.array_equal(staying, whole.allowed):
        kept = restricted(whole.decisions, staying.ravel(), inside)
        ends = np.append(0, staying[inside].cumsum())
        shape = (len(ends) - 1, kept.shape[1])
        process = one_layer(
            sparse.csr_array((kept.data, kept.indices, kept.indptr[ends]), shape), staying[inside]
        )
    found, part = np.unique(labels[inside], return_inverse=True)
    weights = np.full(len(found), 1 / len(found))
    return Components(process, part, weights, np.ones(process.size, bool), np.flatnonzero(inside), experience)


def _staying(whole: Layered) -> tuple[Bools, Ints]:
    """Takes away the actions that can leave their strongly connected component, until none is left."""
    size, steps, staying = whole.size, whole.decisions, whole.allowed.ravel().copy()
    lengths, owner = np.diff(steps.indptr), np.arange(staying.size) // whole.actions
    while True:
        # The graph has a node for each state and, after those, one for each state and action.
        pairs = np.flatnonzero(staying)
        firsts = np.searchsorted(pairs, whole.actions * np.arange(size))
        indices = np.concatenate([size + pairs, steps.indices], dtype=np.int32)
        edges = markov.graph(indices, np.concatenate([firsts, len(pairs) + steps.indptr], dtype=np.int32))
        labels = csgraph.connected_components(edges, connection="strong")[1]
        staying &= labels[size:] == labels[owner]
        leaves = np.flatnonzero(labels[steps.indices] != labels[size:].repeat(lengths))
        leaving = np.searchsorted(steps.indptr, leaves, side="right") - 1
        if not staying[leaving].any():
            return staying.reshape(size, -1), labels[:size]
        staying[leaving] = False
        _peel(whole, staying, owner)


def _peel(whole: Layered, staying: Bools, owner: Ints) -> None:
    """Take away every action that can lead to a state that can no longer move, which saves many rounds."""
    steps, moves = whole.decisions, np.diff(whole.decisions.indptr) > 1
    single = np.flatnonzero(staying & ~moves)
    moves[single] = steps.indices[steps.indptr[single]] != owner[single]
    left, into = np.bincount(owner[staying & moves], minlength=whole.size), steps.tocsc()
    stuck = np.flatnonzero(left == 0).tolist()
    for state in stuck:  # the list grows meanwhile
        pairs = into.indices[into.indptr[state] : into.indptr[state + 1]]
        for pair in pairs[staying[pairs] & moves[pairs]].tolist():
            staying[pair] = False
            left[owner[pair]] -= 1
            if not left[owner[pair]]:
                stuck.append(owner[pair])
