"""Learners for EHReceiverARQ-v0. Each returns a `Policy`, which can be scored exactly.

`BatchedVecEnv` and `MaskedDQN` need the "train" extra, and load on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ehrx_agents import registry
from ehrx_agents.registry import train
from ehrx_agents.task import FloorWarning, Task
from ehrx_agents.trained import load_policy

if TYPE_CHECKING:
    from ehrx_agents.masked_dqn import MaskedDQN
    from ehrx_agents.vec_env import BatchedVecEnv

__all__ = ["AGENTS", "BatchedVecEnv", "FloorWarning", "MaskedDQN", "Task", "load_policy", "train"]

#: The names of the learners that `train` takes.
AGENTS = tuple(registry.LEARNERS)

_WITH_TORCH = {"BatchedVecEnv": "vec_env", "MaskedDQN": "masked_dqn"}


def __getattr__(name: str) -> Any:
    if name not in _WITH_TORCH:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    registry.require_torch(name)
    return getattr(importlib.import_module(f"{__name__}.{_WITH_TORCH[name]}"), name)
