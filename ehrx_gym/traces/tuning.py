"""A threshold rule that is tuned on a replay, for a battery of any size.

The rule samples whenever it can afford to, since energy that is kept only saves a later packet in place of
this one. So the one choice is the battery level from which it acknowledges. An acknowledgement brings the
next packet sooner, which raises the throughput and spends the reserve for the dark.
"""

import numpy as np

from ehrx_gym import slot
from ehrx_gym.markov_channel import MarkovChannel
from ehrx_gym.optimal.rules import Rule
from ehrx_gym.traces.laps import NEVER, Laps, Radio, Supply

ABREAST = 8  # levels that are tried in one replay
_ROUNDS = 3  # each is over four times finer, so the last is within 0.5% of the battery
_HEADROOM = 200  # no level is in the top 1 / 200 of the battery, which a measurement might never quite show


class Tuner:
    """Remembers the decodes, drops and outage per slot of each level that it has tried in `runs` runs."""

    def __init__(self, radio: Radio, supply: Supply, runs: int, rng: np.random.Generator) -> None:
        self._radio, self._supply, self._runs, self._rng = radio, supply.repeated(), runs, rng
        self._rates: dict[int, tuple[float, ...]] = {}

    def best(self, floor: float | None, penalty: float = 0.0) -> Rule:
        """The rule of the least PDP that reaches the floor, or comes nearest. Without one, of most reward."""

        def score(level: int) -> tuple[float, ...]:
            (decodes, drops, outage), among_equals = self._rates[level], level if level < NEVER else -1
            if floor is None:
                return decodes - penalty * drops, among_equals
            # Without outage, only chance would tell two PDPs apart, unless the channel has memory.
            pdp = drops / (decodes + drops) if outage or has_memory else 0
            return min(decodes, floor), -pdp, among_equals

        has_memory = isinstance(self._radio.link.channel, MarkovChannel)
        rules, top = self._radio.rules, self._radio.capacity - self._radio.capacity // _HEADROOM
        # From here on every ACK can be afforded, so one level says all that firmware needs to know.
        lowest = int(slot.least_batteries(rules)[[1, 0], [slot.Action.ACK, slot.Action.SAMPLE_ACK]].max())
        if rules.max_attempts == 1 or lowest > top:  # there is no choice
            return self._rule(NEVER)
        levels = np.append(np.linspace(lowest, top, ABREAST - 1).astype(np.int64), NEVER)
        for _ in range(_ROUNDS):
            self._try(np.unique(levels).tolist())
            tried = sorted(self._rates)[:-1]
            place = tried.index(max(tried, key=score))
            around = tried[max(place - 1, 0)], tried[min(place + 1, len(tried) - 1)]
            levels = np.linspace(*around, ABREAST + 2)[1:-1].astype(np.int64)
        return self._rule(max(self._rates, key=score))

    def throughput(self, rule: Rule) -> float:
        """That of a rule which `best` gave. Where there was no choice, nothing was replayed, and it is 0."""
        return self._rates.get(rule.ack_at_once, (0.0,))[0]

    def _rule(self, level: int) -> Rule:
        return Rule(self._radio.packet_cost, level, level)

    def _try(self, levels: list[int]) -> None:
        if new := [level for level in levels if level not in self._rates]:
            laps = Laps(self._radio, self._supply, list(map(self._rule, new)), self._runs, self._rng)
            rates = np.mean(laps.settled().counts[:3], axis=-1).T / self._supply.slots
            self._rates.update(zip(new, map(tuple, rates.tolist()), strict=True))
