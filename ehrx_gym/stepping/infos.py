"""The `info` of a batch, in SyncVectorEnv's layout: beside each key, "_key" marks who reported it."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ehrx_gym.base.arrays import Array, Bools, Floats, Ints
from ehrx_gym.chains.tables import EVENTS
from ehrx_gym.stepping.options import FLAGS, Setup

_FLAG_BITS = np.array([[1 << EVENTS._fields.index(name)] for name in FLAGS], dtype=np.uint8)


class Played(NamedTuple):
    """What happened to each environment in a step. A reset has zeros, and the link that it starts on."""

    links: Any
    codes: Ints
    amounts: Ints
    regret: Floats | None

    def reset(self, chosen: Bools, links: Any) -> "Played":
        """The same, where the `chosen` environments only started on `links`."""
        regret = None if self.regret is None else self.regret * ~chosen
        links = np.where(chosen, links, self.links)
        return Played(links, self.codes * ~chosen, self.amounts * ~chosen, regret)


def of(setup: Setup, played: Played, masks: Bools) -> dict[str, Any]:
    """The `info` of a step or a reset, in which every environment reports."""
    links, codes, amounts, regret = played
    # Unpacking all the bits at once is several times faster than a lookup for each.
    # Rows are indexed, because an iteration over an array ends in an exception, which small batches feel.
    flags = (codes.astype(np.uint8) & _FLAG_BITS) != 0
    info = {name: flags[row] for row, name in enumerate(FLAGS)}
    info["energy_spent"] = setup.stack.spent.take(setup.stack.first_code.plus(links, codes))
    info["cost"] = info["dropped"].astype(float)
    info["energy_harvested"] = amounts
    info["action_mask"] = masks.view(np.int8)
    if regret is not None:
        info["regret"] = regret
    if setup.listed:
        info["link_index"] = np.full(len(codes), links, dtype=np.int64)
    return from_all(info, len(codes))


def from_all(info: dict[str, Any], count: int) -> dict[str, Any]:
    """`info`, with the marks that all `count` environments have reported each key."""
    present = np.empty((len(info), count), dtype=bool)
    present.fill(True)
    for row, mark in _marks(*info):
        info[mark] = present[row]
    return info


@lru_cache(maxsize=64)
def _marks(*names: str) -> list[tuple[int, str]]:
    return [(row, f"_{name}") for row, name in enumerate(names)]


def only(info: dict[str, Any], chosen: Bools) -> dict[str, Any]:
    """`info` as if only the `chosen` environments had reported."""
    return {name: (values.T * chosen).T.copy() for name, values in info.items()}


def final(observations: Array, info: dict[str, Any], truncated: Bools) -> dict[str, Any]:
    """The keys under which "SameStep" keeps the last step of the episodes that ended."""
    last = np.full(len(truncated), None, dtype=object)
    for index in np.flatnonzero(truncated).tolist():
        last[index] = observations[index]
    return {
        "final_obs": last,
        "_final_obs": truncated.copy(),
        "final_info": only(info, truncated),
        "_final_info": truncated.copy(),
    }
