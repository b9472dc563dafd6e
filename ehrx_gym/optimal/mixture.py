"""The small linear program that mixes policies, solved by the simplex method in exact fractions.

It has one row for each constraint and one more. HiGHS would do, but for its tolerances: two policies can
differ in a mean by 1e-12, and that difference can decide the optimum.
"""

from fractions import Fraction

import numpy as np

from ehrx_gym.base.arrays import Floats

_FINE = Fraction(10) ** 100  # the price of missing a constraint, above any true multiplier
_GRACE = 1 / _FINE**2  # every constraint is eased by this, so that one that is just met has its least price


class Mixture:
    """Weights w ≥ 0 with the highest Σ w · objective, where Σ w · denominator = 1 and Σ w · surplus ≥ 0.

    With a denominator of 1 they are the shares of the policies. Otherwise the objective is a ratio, and they
    are in proportion to the shares (Charnes and Cooper).
    """

    def __init__(self, constraints: int) -> None:
        unit = np.eye(1 + constraints, dtype=int) * Fraction(1)
        # The first variables make up for what is missing in each row, and the next take up each surplus.
        self._columns = [*unit, *-unit[1:]]
        self._gains = [-(_FINE**3), *[-_FINE] * constraints, *[Fraction(0)] * constraints]
        self._basis, self._inverse, self._first = list(range(len(unit))), unit.copy(), len(self._columns)

    def add(self, objective: float, denominator: float, surpluses: Floats) -> bool:
        """Offer one more policy, and tell whether it is taken up."""
        self._columns.append(
            np.array([Fraction(denominator), *(Fraction(each) + _GRACE for each in surpluses)])
        )
        self._gains.append(Fraction(objective))
        before = list(self._basis)
        while (entering := self._entering()) is not None:
            direction, levels = self._inverse @ self._columns[entering], self._inverse[:, 0]
            rows = np.flatnonzero(direction > 0).tolist()
            row = min(rows, key=lambda row: (levels[row] / direction[row], self._basis[row]))
            pivot = self._inverse[row] / direction[row]
            self._inverse -= np.outer(direction, pivot)
            self._inverse[row], self._basis[row] = pivot, entering
        return self._basis != before

    @property
    def feasible(self) -> bool:
        """Whether the policies so far can be mixed to meet the constraints."""
        return min(self._basis) >= len(self._basis)

    @property
    def shares(self) -> dict[int, float]:
        """The share of each policy that takes part, by the order of their coming."""
        levels = zip(self._basis, self._inverse[:, 0], strict=True)
        weights = {each - self._first: level for each, level in levels if each >= self._first}
        total = sum(weights.values())
        return {each: float(level / total) for each, level in weights.items() if level * _FINE > total}

    @property
    def prices(self) -> tuple[float, Floats]:
        """The value, and each constraint's multiplier. Until it is `feasible`, only their ratios count."""
        prices = self._prices()
        prices = (prices if self.feasible else prices / np.abs(prices).max()).astype(float)
        return float(prices[0]), -prices[1:]

    def _prices(self) -> Floats:
        return np.asarray(np.array([self._gains[each] for each in self._basis]) @ self._inverse)

    def _entering(self) -> int | None:
        """The first variable that would gain, which is Bland's rule against cycling."""
        prices = self._prices()
        return next(
            (each for each, gain in enumerate(self._gains) if gain > prices @ self._columns[each]), None
        )
