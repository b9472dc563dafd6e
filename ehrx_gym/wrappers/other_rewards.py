"""Whether the agent is paid another reward than the one that a regret meter measures.

Beneath the meter, the rewards themselves show it. Of the wrappers above it, only Gymnasium's kinds of reward
wrapper can be recognised, as callers of its first step.
"""

import inspect
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from ehrx_gym.policy import off_device
from ehrx_gym.wrappers import wrapping
from ehrx_gym.wrappers.floor import floor_beneath

_MOST_STEPS = 500  # a look costs several times as much as a step
_CHANGERS = (
    *(gym.RewardWrapper, gym.wrappers.NormalizeReward),
    *(gym.vector.VectorRewardWrapper, gym.wrappers.vector.NormalizeReward),
)


class RewardCheck:
    """Looks at a meter's first steps, until it has warned or nothing is left to find."""

    def __init__(self, is_wrapped: bool) -> None:
        self._is_wrapped, self._steps = is_wrapped, 0
        self._weights: list[dict[str, float]] = []  # of the reward, for the latest base environment
        self._base_id, self._ended = 0, np.zeros(1, dtype=bool)

    @classmethod
    def unless_settled(cls, env: Any) -> "RewardCheck | None":
        """For a meter over `env`. A floor's wrapper sets the reward that its meter expects."""
        is_ours = hasattr(env.unwrapped, "_setup")  # otherwise each environment of the batch has its wrappers
        is_plain = is_ours and all(type(each) is gym.wrappers.TimeLimit for each in wrapping.wrappers_in(env))
        return cls(not is_plain) if floor_beneath(env) is None else None

    def after(self, base: Any, step: tuple[Any, ...], is_one_slot: Any) -> "RewardCheck | None":
        """Look at one step, and return the check for the next."""
        changer = "" if self._steps else _caller_that_changes_rewards()
        self._steps += 1
        if not changer and self._is_wrapped and self._differs(base, step, is_one_slot):
            changer = "a wrapper beneath the meter"
        if changer:
            warnings.warn(
                f"{changer} changes the reward, but the regret is that of the environment's own, so it can "
                "rank agents otherwise than the reward that they get; to meter that one, make it the reward "
                'of an mdp.Model, such as mdp.Model.from_link(link, reward), in gym.make("EHModel-v0")',
                RuntimeWarning,
                stacklevel=3,
            )
        return self if self._is_wrapped and not changer and self._steps < _MOST_STEPS else None

    def _differs(self, base: Any, step: tuple[Any, ...], is_one_slot: Any) -> bool:
        _, reward, terminated, truncated, info = step
        if id(base) != self._base_id or (np.any(self._ended) and not hasattr(base, "_setup")):
            self._base_id, self._weights = id(base), [each.reward_weights for each in wrapping.setups(base)]
        self._ended = np.asarray(off_device(terminated | truncated))  # a last step's info may be elsewhere
        names = self._weights[0].keys()
        if not names <= info.keys() or any(each.keys() != names for each in self._weights):
            return False
        terms = [
            np.multiply([each[name] for each in self._weights], off_device(info[name])) for name in names
        ]
        apart = np.abs(sum(terms) - np.asarray(off_device(reward))) > 1e-6 * sum(map(np.abs, terms))
        return bool((apart & is_one_slot & ~self._ended).any())


def _caller_that_changes_rewards() -> str:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name == "step" and isinstance(caller := frame.f_locals.get("self"), _CHANGERS):
            return type(caller).__name__
    return ""
