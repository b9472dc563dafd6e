"""Asking a stack of VecEnv wrappers for its masks, and choosing among the actions that they allow."""

from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from ehrx_agents.vec_env import BatchedVecEnv
from ehrx_gym.base.arrays import Array, Bools


def masks_of(env: VecEnv) -> Bools:
    """A new array with the mask of each environment."""
    source: Any = mask_source(env)
    masks = source.action_masks() if _answers_at_once(source) else get_action_masks(source)
    return np.array(masks, dtype=bool).reshape(env.num_envs, -1)


def has_masks(env: VecEnv) -> bool:
    """Whether any layer may answer `masks_of`."""
    source = mask_source(env)
    return isinstance(source, VecEnvWrapper) or _answers_at_once(source) or source.has_attr("action_masks")


def mask_source(env: VecEnv) -> VecEnv:
    """The outermost layer that does more than pass on the request for masks."""
    while (
        isinstance(env, VecEnvWrapper)
        and type(env).env_method is VecEnvWrapper.env_method
        and not hasattr(type(env), "action_masks")
    ):
        env = env.venv
    return env


def _answers_at_once(source: VecEnv) -> bool:
    """Whether `source.action_masks()` gives all masks at once, with no `env_method` that may change them."""
    plain = type(source).env_method in (VecEnvWrapper.env_method, BatchedVecEnv.env_method)
    return plain or (hasattr(type(source), "action_masks") and not isinstance(source, BatchedVecEnv))


def choose(values: torch.Tensor, masks: Any) -> Array:
    """`best_feasible` for masks as a user gives them: one, or one for each row, of any type."""
    allowed = torch.as_tensor(masks if isinstance(masks, torch.Tensor) else np.array(masks)).cpu() != 0
    if allowed.shape not in (values.shape, values.shape[1:], (1, values.shape[1])):
        raise ValueError(f"action_masks must have shape {tuple(values.shape)}, got {tuple(allowed.shape)}")
    if not allowed.any(dim=-1).all():
        raise ValueError("an action mask allows no action; each must allow at least one")
    return best_feasible(values, allowed).numpy()


def best_feasible(values: torch.Tensor, masks: torch.Tensor) -> torch.Tensor:
    """The allowed action of highest value in each row, even if the values have diverged."""
    return torch.where(masks, values.nan_to_num(), -torch.inf).max(dim=1).indices
