"""Estimating a link from a receiver's own slots."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ehrx_gym import Action, Link, MarkovChannel, MarkovHarvest
from ehrx_gym.base.arrays import Array, Floats, Ints
from ehrx_gym.link import components

_PRIOR = 1e-3  # a trace of a count on every change of state keeps an estimated chain irreducible
_LONGEST_GAP = 256  # slots; two samples further apart tell next to nothing about one step
_EM_STEPS, _EM_TOLERANCE = 500, 1e-6


@dataclass(frozen=True)
class Rules:
    """What a receiver knows of itself: nothing of the harvest's distribution, nor of the channel's.

    `components` has the name and size of each part of the state, which also tell `csi` and `memory`.
    """

    protocol: str
    max_attempts: int
    battery_capacity: int
    sample_cost: int
    decode_cost: int
    feedback_cost: int
    leak: float
    components: tuple[tuple[str, int], ...]


_KNOWN = [field.name for field in fields(Rules) if field.name != "components"]


def rules_of(link: Link) -> Rules:
    """What the model-based learner is told about `link`."""
    return Rules(**{name: getattr(link, name) for name in _KNOWN}, components=tuple(components(link).items()))


class Estimator:
    """Counts what happened in the slots of one or more receivers, and fits a link to the counts."""

    def __init__(self, rules: Rules) -> None:
        self._rules, self._sizes = rules, dict(rules.components)
        regimes = self._sizes.get("regime", 1)
        # The component on which the decode probability depends, if any.
        self._aux = next((name for name in ("channel", "seen", "failures") if name in self._sizes), "")
        aux_size = self._sizes.get(self._aux, 1)
        self._filling = rules.battery_capacity + math.ceil(rules.leak)  # any larger harvest does the same
        self._changes = np.full((regimes, regimes), _PRIOR)
        self._arrivals = np.zeros((regimes, self._filling + 1))
        self._samples, self._decodes = np.zeros((2, aux_size))
        self._moves = np.zeros((_LONGEST_GAP + 1, aux_size, aux_size))  # of the channel, by the gap in slots
        self._waited: Ints | int = 0  # each receiver's slots since its latest sample

    def add(self, states: Ints, actions: Ints, decoded: Array, harvested: Ints) -> None:
        """Take in the receivers' next slots, none with a masked action.

        The arrays are indexed by slot and receiver. `states` holds "state" observations, and has one
        more row: the states after the last slot.
        """
        parts = dict(zip(self._sizes, np.moveaxis(states, -1, 0), strict=True))
        regime, aux = (parts.get(name, np.zeros_like(parts["battery"])) for name in ("regime", self._aux))
        np.add.at(self._changes, (regime[:-1], regime[1:]), 1.0)
        np.add.at(self._arrivals, (regime[1:], np.minimum(harvested, self._filling)), 1.0)
        sampled, before, after = actions >= Action.SAMPLE, aux[:-1], aux[1:]
        met = (after if self._aux == "seen" else before)[sampled]
        np.add.at(self._samples, met, 1.0)
        np.add.at(self._decodes, met, decoded[sampled].astype(float))
        if self._aux == "channel":
            np.add.at(self._moves[1], (before, after), 1.0)
        elif self._aux == "seen":
            gaps = self._gaps(sampled)
            near = sampled & (gaps <= _LONGEST_GAP)
            np.add.at(self._moves, (gaps[near], before[near], after[near]), 1.0)

    def forget(self, share: float) -> None:
        """Keep this share of every count, so that later slots weigh more than earlier ones."""
        self._changes = share * self._changes + (1 - share) * _PRIOR
        for counts in (self._arrivals, self._samples, self._decodes, self._moves):
            counts *= share

    def link(self, optimism: float = 0.0) -> Link:
        """The estimated link. `optimism` adds that many imagined decodes to each decode probability."""
        known = {name: getattr(self._rules, name) for name in _KNOWN}
        return Link(**known, harvest=self._harvest(), **self._channel(optimism))

    def _gaps(self, sampled: Array) -> Ints:
        """How long before each slot the latest sample was. `skipped` would not do, since it has a cap."""
        slots = np.arange(len(sampled))[:, None]
        start = np.broadcast_to(-1 - self._waited, sampled.shape[1:])
        latest = np.maximum.accumulate(np.vstack([start, np.where(sampled, slots, start)]))
        self._waited = len(sampled) - 1 - latest[-1]
        return np.asarray(slots - latest[:-1])

    def _harvest(self) -> Any:
        amounts = [
            {int(amount): row[amount] / row.sum() for amount in np.flatnonzero(row)} or {0: 1.0}
            for row in self._arrivals
        ]
        if "regime" not in self._sizes:
            return amounts[0]
        return MarkovHarvest(_normalised(self._changes).tolist(), amounts)

    def _channel(self, optimism: float) -> dict[str, Any]:
        decodes, samples = self._decodes + optimism, self._samples + optimism
        chances = ((decodes + 0.5) / (samples + 1)).tolist()
        if not self._aux:
            return {"channel": chances[0]}
        if self._aux == "failures":  # many failures are rare, so each chance leans on the one before
            for count in range(1, len(chances)):
                chances[count] = float((decodes[count] + chances[count - 1]) / (samples[count] + 1))
            return {"harq": chances}
        knowledge: dict[str, Any] = {"csi": "current"}
        if self._aux == "seen":
            knowledge = {"csi": "sampled", "memory": self._sizes["skipped"]}
        return {"channel": MarkovChannel(fit_chain(self._moves).tolist(), chances, **knowledge)}


def fit_chain(moves: Floats) -> Floats:
    """The likeliest transition matrix P, where `moves[g, i, j]` counts state j seen g slots after state i.

    When to look depends only on the past, so the likelihood is the product of the (P^g)[i, j]. A step of
    expectation-maximisation sets P to the expected counts of single steps, which are P times the gradient
    of the log-likelihood. It starts from a chain that tends to stay, as even gaps alone cannot tell that
    from one that alternates.
    """
    longest, identity = int(np.flatnonzero(moves.any(axis=(1, 2))).max(initial=1)), np.eye(moves.shape[1])
    chain = _normalised(moves[1] + 1 + len(identity) * identity)
    for _ in range(_EM_STEPS):
        powers = [identity]
        for _ in range(longest):
            powers.append(powers[-1] @ chain)
        gradient, carried = np.zeros((2, *chain.shape))
        for gap in range(longest, 0, -1):
            carried = moves[gap] / powers[gap] + carried @ chain.T
            gradient += powers[gap - 1].T @ carried
        chain, previous = _normalised(chain * gradient + _PRIOR), chain
        if np.abs(chain - previous).max() < _EM_TOLERANCE:
            break
    return chain


def _normalised(counts: Floats) -> Floats:
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))
