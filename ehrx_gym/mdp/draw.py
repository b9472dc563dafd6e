"""The source of a slot's chance, which leads the slot through every sequence of draws in turn."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from ehrx_gym.base.checks import SUM_TOLERANCE

_Outcome = TypeVar("_Outcome")
_NEW: Any = object()
_FALSE, _TRUE = (False,), (True,)  # adding these to a path is twice as fast as unpacking it
_MOST_DRAWS = 500  # in one slot
_NARROW_MISS = 1e-5  # a sum of probabilities that is nearer to 1 is blamed on rounding
_ROUNDING = 1e-12  # by how much a probability that was computed may be outside 0 to 1


class SlotError(ValueError):
    """A mistake in a slot. The compiler adds the state and the action."""


def rounding_fix(total: float) -> str | None:
    """What to do about probabilities with this sum, if it misses 1 only narrowly."""
    if not SUM_TOLERANCE < abs(total - 1) < _NARROW_MISS:
        return None
    return "that is a rounding error, as of float32, so convert them to float64 and divide them by their sum"


class Draw:
    """The source of all chance in a slot. A `Model` hands one to its slot function; you never make one.

    It draws nothing at random. The slot is called once for each possible sequence of draws, and the model
    keeps every result with its probability. A draw's probabilities may depend on the state, the action and
    earlier draws.

    Example:
        >>> from ehrx_gym import mdp
        >>> def slot(state, action, draw):
        ...     packets = draw.choice({1: 0.5, 2: 0.5})
        ...     return state, {"received": sum(draw.bernoulli(0.8) for _ in range(packets))}
        >>> model = mdp.Model(slot, start=0, actions=["listen"], reward="received")
        >>> round(mdp.solve(model).value, 6)
        1.2
    """

    __slots__ = ("_chance", "_path", "_pending", "_replay")

    _path: tuple[Any, ...]  # the outcomes of this call's draws, as far as they are decided
    _chance: float  # of that path
    _replay: Iterator[Any]  # those of them that the slot has not yet been given
    _pending: list[tuple[tuple[Any, ...], float]]  # the paths that later calls begin with, and their chances

    def bernoulli(self, p: float) -> bool:
        """Draw True or False.

        Args:
            p: The probability of True.

        Returns:
            The outcome.

        Raises:
            ValueError: When `p` is not a number from 0 to 1.
        """
        outcome: bool = next(self._replay, _NEW)
        if outcome is not _NEW:
            return outcome
        path, chance = self._path, self._chance
        if type(p) is float and 0.0 < p < 1.0 and len(path) < _MOST_DRAWS:  # the usual case of `choice`
            self._pending.append((path + _FALSE, chance * (1.0 - p)))
            self._path, self._chance = path + _TRUE, chance * p
            return True
        try:
            valid = bool(-_ROUNDING <= p <= 1 + _ROUNDING)
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise SlotError(f"draw.bernoulli takes a probability from 0 to 1, but got {p!r}")
        return self.choice({False: 1 - float(p), True: float(p)})

    def choice(self, probabilities: Mapping[_Outcome, float]) -> _Outcome:
        """Draw one of several outcomes.

        Args:
            probabilities: A dict from each outcome to its probability. They must sum to 1, to within 1e-9.

        Returns:
            One of its keys.

        Raises:
            ValueError: When the values are not probabilities that sum to 1.
        """
        outcome: _Outcome = next(self._replay, _NEW)
        if outcome is not _NEW:
            return outcome
        path, chance, pending, total = self._path, self._chance, self._pending, 0.0
        try:
            for outcome, p in probabilities.items():
                if p > 0:
                    pending.append(((*path, outcome), chance * float(p)))  # a float32 would round the product
                    total += p
                elif not p >= -_ROUNDING:
                    raise ValueError
        except (AttributeError, TypeError, ValueError):
            raise SlotError(
                f"draw.choice takes a dict of outcomes and their probabilities, but got {probabilities!r}"
            ) from None
        if abs(total - 1) > SUM_TOLERANCE:
            fix = rounding_fix(total) or (
                "a dict keeps only the last of two equal keys, so if outcomes can coincide, draw the step "
                "and not its result, and otherwise correct the probabilities"
            )
            raise SlotError(
                f"the probabilities of draw.choice must sum to 1, but they sum to {total:.12g}; {fix}"
            )
        if len(path) >= _MOST_DRAWS:
            raise SlotError(
                f"the draws never end: one slot made {_MOST_DRAWS} of them; give the loop a limit, or "
                "replace it by one draw.choice"
            )
        self._path, self._chance = pending.pop()
        last: _Outcome = self._path[-1]
        return last
