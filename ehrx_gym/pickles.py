"""Opens the pickles of earlier releases.

Those of the first hold its internal objects, and name modules that have moved. Each such object loads as a
`Retired` bag of attributes, and the environment or solution that holds it rebuilds itself from them.
Later ones name the modules that the wrappers had before they became a package.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from ehrx_gym.stepping.draws import Streams
from ehrx_gym.stepping.options import ActionError, Setup
from ehrx_gym.stepping.tally import Meters, Table


class Retired:
    """The attributes of an object whose class is gone."""


_MODULES: dict[str, dict[str, type]] = {
    "contract": {"Contract": Retired, "ActionError": ActionError},
    "conditions": {"HarvestSampler": Retired, "Recording": Retired},
    "observations": {"Observer": Retired},
    "streams": {"Streams": Streams},
    "tables": {"Tables": Retired, "Arrivals": Retired},
    "process": {"Process": Retired},
    "optimal.core": {"Core": Retired},
    "optimal.extension": {"advantages": Retired},
}
_MOVED = {"floor": "wrappers.floor", "readings": "wrappers.readings", "regret": "wrappers.regret"}


def register() -> None:
    """Let pickle, and the entry points of an EnvSpec, find the old names."""
    moved = {old: {"__getattr__": partial(_moved_to, new)} for old, new in _MOVED.items()}
    for name, members in (_MODULES | moved).items():
        module = ModuleType(f"ehrx_gym.{name}", __doc__)
        vars(module).update(members)
        sys.modules.setdefault(module.__name__, module)


def _moved_to(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that look through every module ask for __file__ and the like
        raise AttributeError(name)
    return getattr(importlib.import_module(f"ehrx_gym.{module}"), name)


def single_environment(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `ReceiverEnv`, in today's form."""
    state = _with_spec(state)
    if "_contract" not in state:
        return _with_meters(state)
    setup, ahead = _setup(state["_contract"]), state["_ahead"]
    draws = state["_draws"][::-1, 0].tolist()  # the next slot is last in both
    receiver = state["_receiver"]
    return _without(state, "_contract", "_receiver", "_regime", "_regimes", "_phases", "_slots") | {
        "_setup": setup,
        "_state": -1 if receiver < 0 else setup.stack.layout.join(receiver, state["_regime"], 0),
        "_hidden": 0,
        "_ahead": [
            (draw, 0, regime, amount, amount) for draw, (_, regime, amount) in zip(draws, ahead, strict=False)
        ],
    }


def vector_environment(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `ReceiverVectorEnv`, in today's form."""
    if "_contract" in state:
        aux, hidden = np.zeros((2, state["num_envs"]), dtype=np.int64)
        state = _without(state, "_contract", "_receiver", "_regime", "_packed_masks") | {
            "_setup": _setup(state["_contract"]),
            "_batch": (state["_receiver"], state["_regime"], aux, hidden),
        }
    if len(state["_batch"]) == 4:  # before a batch could have several links
        state = state | {"_batch": (*state["_batch"], 0)}
    return _with_meters(_with_spec(state))


def _with_spec(state: dict[str, Any]) -> dict[str, Any]:
    """The spec used to be a plain attribute."""
    return {"_spec": state.get("spec")} | _without(state, "spec")


def _with_meters(state: dict[str, Any]) -> dict[str, Any]:
    """An environment used to keep one table of losses for all of its meters."""
    if tallies := state.get("_tallies"):
        state = state | {"_meters": Meters(dict.fromkeys(tallies, Table.of(state["_losses"][None])), tallies)}
    return _without(state, "_losses", "_tallies")


def _setup(old: Any) -> Setup:
    trace = () if old.recording is None else (old.recording.amounts, old.recording.regimes)
    return Setup(old.link, old.drop_penalty, old.observe.mode, "raise" if old.raises else "idle", *trace)


def _without(state: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in state.items() if name not in names}
