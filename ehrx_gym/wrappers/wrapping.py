"""What our wrappers ask of the stack beneath them."""

import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from ehrx_gym.env import ReceiverEnv
from ehrx_gym.mdp.env import ModelEnv
from ehrx_gym.stepping.native import NativeBatch
from ehrx_gym.stepping.options import Setup

_IDS = "either EHReceiverARQ-v0 or EHModel-v0"


def base_in(env: Any, wrapper: str) -> ReceiverEnv | ModelEnv:
    """The base of `env`, which the class named `wrapper` is to wrap."""
    if not isinstance(base := getattr(env, "unwrapped", None), ReceiverEnv | ModelEnv):
        raise TypeError(
            f"{wrapper} takes an environment from gym.make, {_IDS}, got {env}; "
            f"for a batch from gym.make_vec use Vector{wrapper}, and in stable-baselines3 "
            f"make_vec_env(..., wrapper_class={wrapper})"
        )
    return base


def batch_in(env: Any, wrapper: str) -> Any:
    """The base of `env`, which the vector form of the class named `wrapper` is to wrap."""
    base = getattr(env, "unwrapped", None)
    if not isinstance(base, VectorEnv) or not (isinstance(base, NativeBatch) or hasattr(base, "call")):
        raise TypeError(
            f"Vector{wrapper} takes a batch from gym.make_vec, {_IDS}, got {env}; "
            f"for one environment use {wrapper}, and in stable-baselines3 "
            f"make_vec_env(..., wrapper_class={wrapper})"
        )
    return base


def setups(base: Any) -> list[Any]:
    """The setup of a base environment, or of each environment of a synchronous or asynchronous batch."""
    return [base._setup] if hasattr(base, "_setup") else list(base.get_attr("_setup"))


def link_setups(base: Any) -> list[Setup]:
    """The same, for a throughput floor, which only a link has."""
    found = setups(base)
    if not all(isinstance(each, Setup) for each in found):
        raise TypeError(
            "a throughput floor needs the receiver of EHReceiverARQ-v0; on a model, give the constraint to "
            "mdp.solve, and put the solution's penalties into the model's reward"
        )
    return found


def wrappers_in(env: Any) -> Iterator[Any]:
    """The wrappers of a stack, from the outermost."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        yield env
        env = env.env


def in_members(env: Any, name: str) -> list[Any]:
    """An attribute of each environment of a synchronous or asynchronous batch. It is empty if none has it.

    A subprocess dies if asked for an attribute that it lacks, so where only some have it, each value is None.
    """
    base = env.unwrapped
    has = base.call("has_wrapper_attr", name) if isinstance(base, SyncVectorEnv | AsyncVectorEnv) else ()
    return [] if not any(has) else list(base.get_attr(name)) if all(has) else [None] * len(has)


def require_unconverted(wrapper: Any, info: Any, array: Any = None) -> None:
    """Raise unless `info` is one dict, and any `array` is NumPy's."""
    if not isinstance(info, dict):
        raise TypeError(f"{type(wrapper).__name__} needs the infos as one dict; put it under DictInfoToList")
    if array is not None and not isinstance(array, np.ndarray):
        raise TypeError(
            f"{type(wrapper).__name__} needs NumPy arrays, but got a {type(array).__name__}; put it under "
            "the wrapper that converts them, such as NumpyToTorch"
        )


def played(env: Any) -> Any:
    """The slots that the base environment has played in its episode, if it is one of ours."""
    return getattr(env.unwrapped, "_played", None)


def check_one_slot(wrapper: Any, before: Any) -> None:
    """Warn if the base environment has played several slots since it stood at `before`."""
    if before is not None and (now := played(wrapper)) is not None and np.max(now - before) > 1:
        warnings.warn(
            f"a step beneath {type(wrapper).__name__} plays several slots, and only the last one's info "
            "reaches it; put it under the wrapper that repeats actions",
            RuntimeWarning,
            stacklevel=3,
        )
