"""The drop penalty as a dual variable, steered by measured throughput and drops.

A higher penalty selects a point of the frontier with less throughput and a lower PDP, down to the
least PDP at the penalty s/d (Dinkelbach's condition). So the penalty rises while the throughput is
above the floor, falls while it is below, and never passes the measured s/d. The multiplier on the
floor in the paper's problem is what separates the two: s/d over the penalty, less one.
"""

import math

from ehrx_agents.settings import LagrangianSettings

_LOWEST, _HIGHEST = math.log(1e-2), math.log(1e4)


class PenaltyController:
    """A PI controller on log(penalty). It needs counts of slots only, so no episode has to end."""

    def __init__(self, floor: float, penalty: float, settings: LagrangianSettings) -> None:
        self._floor, self._settings = floor * (1 + settings.margin), settings
        self._integral = self._log = self._ceiling = _clamp(math.log(max(penalty, 1e-300)), _HIGHEST)
        self._slots = self._decodes = self._drops = 0.0

    @property
    def penalty(self) -> float:
        """The drop penalty to train on."""
        return math.exp(self._log)

    @property
    def multiplier(self) -> float:
        """The dual variable of the floor. It is 0 when the floor is slack."""
        return math.expm1(self._ceiling - self._log)

    @property
    def throughput(self) -> float:
        """The smoothed measured throughput."""
        return self._decodes / max(self._slots, 1e-300)

    def update(self, slots: int, decodes: int, drops: int) -> None:
        """Take in the counts of one rollout."""
        settings = self._settings
        self._slots = settings.smoothing * self._slots + slots
        self._decodes = settings.smoothing * self._decodes + decodes
        self._drops = settings.smoothing * self._drops + drops
        self._ceiling = _clamp(math.log((self._decodes + 1) / (self._drops + 1)), _HIGHEST)
        step = settings.integral_gain * self._excess(decodes / max(slots, 1))
        self._integral = _clamp(self._integral + step, self._ceiling)
        self._log = _clamp(
            self._integral + settings.proportional_gain * self._excess(self.throughput), self._ceiling
        )

    def _excess(self, throughput: float) -> float:
        """Throughput over the floor, relatively, and limited so that a bad start cannot wind up."""
        return min(max((throughput - self._floor) / max(self._floor, 1e-9), -0.1), 0.1)


def _clamp(value: float, highest: float) -> float:
    return min(max(value, _LOWEST), highest)
