"""sb3-contrib's MaskablePPO, at a fixed penalty or with the penalty steered to a throughput floor."""

import warnings
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ehrx_agents import running
from ehrx_agents.dual import PenaltyController
from ehrx_agents.networks import DistinctActorCritic, policy_keywords
from ehrx_agents.settings import LagrangianSettings, PPOSettings
from ehrx_agents.task import Checkpoint, FloorWarning, Task
from ehrx_agents.threads import one_thread
from ehrx_agents.vec_env import BatchedVecEnv
from ehrx_gym import Policy
from ehrx_gym.base.arrays import Floats
from ehrx_gym.policy import feasible

_SHORTFALL = 0.01  # a measured throughput this share under the floor is reported, unless it is noise


class _CentredReward(VecEnvWrapper):
    """Pays decoded − penalty · dropped less its recent mean, and counts both events.

    The task never terminates, so the shift changes no advantage. It spares the critic from following
    the level of the values, which moves with the policy and with the penalty.
    """

    venv: BatchedVecEnv

    def __init__(self, venv: BatchedVecEnv, penalty: float) -> None:
        super().__init__(venv)
        self.penalty = penalty
        self._slots = self._decodes = self._drops = 0
        self._rates = (0.0, 0.0)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, _, dones, infos = self.venv.step_wait()
        decoded, dropped = self.venv.last_info["decoded"], self.venv.last_info["dropped"]
        self._slots += self.num_envs
        self._decodes += int(np.count_nonzero(decoded))
        self._drops += int(np.count_nonzero(dropped))
        rewards = (decoded - self._rates[0]) - self.penalty * (dropped - self._rates[1])
        return observations, (rewards / np.hypot(1, self.penalty / 5)).astype(np.float32), dones, infos

    def env_method(self, method_name: str, *args: Any, **keywords: Any) -> Any:
        # MaskablePPO stacks the answers and reshapes them, so one block saves a list of rows.
        return [self.venv.action_masks()]

    def take_counts(self) -> tuple[int, int, int]:
        """The slots, decodes and drops since the last call."""
        counts = self._slots, self._decodes, self._drops
        self._rates = self._decodes / self._slots, self._drops / self._slots
        self._slots = self._decodes = self._drops = 0
        return counts


class _Training(BaseCallback):
    """MaskablePPO on a task, with the entropy bonus lowered between rollouts."""

    def __init__(self, task: Task, settings: PPOSettings, seed: int) -> None:
        super().__init__()
        rollout = settings.envs * settings.rollout
        if rollout % settings.minibatches or rollout < 2 * settings.minibatches:
            raise ValueError(
                f"minibatches must split envs × rollout = {rollout} into equal parts of 2 or more"
            )
        self._link, self._slots, self._entropy = task.link, settings.slots, settings.entropy
        batch = BatchedVecEnv(
            settings.envs,
            full_infos=False,
            link=task.link,
            observation="index",
            on_invalid="raise",
            max_episode_steps=settings.horizon,
        )
        self._env = _CentredReward(batch, task.drop_penalty)
        self._ppo = MaskablePPO(
            DistinctActorCritic,
            self._env,
            learning_rate=lambda remaining: settings.learning_rate * max(remaining, 0.0),
            n_steps=settings.rollout,
            batch_size=rollout // settings.minibatches,
            n_epochs=settings.epochs,
            gamma=settings.gamma,
            gae_lambda=settings.gae_lambda,
            policy_kwargs=policy_keywords(task.link, settings.width),
            seed=seed,
            device="cpu",
        )

    def run(self, checkpoint: Checkpoint | None) -> Policy:
        def tabulate() -> Policy:
            return Policy(self._link, self._table().reshape(*self._link.state_shape, 4))

        return running.learn(self._ppo, self._slots, tabulate, checkpoint, self)

    def _table(self) -> Floats:
        assert isinstance(self._ppo.policy, DistinctActorCritic)
        masks = feasible(self._link)
        with torch.no_grad():
            logs, _, _ = self._ppo.policy.log_probabilities(torch.arange(len(masks)), masks)
        if logs.isnan().any():
            raise ValueError("training diverged, and the policy's probabilities are NaN; lower learning_rate")
        return logs.double().exp().numpy()

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        self._ppo.ent_coef = self._entropy * max(1 - self.num_timesteps / self._slots, 0) ** 2
        self._measured(*self._env.take_counts())

    def _measured(self, slots: int, decodes: int, drops: int) -> None:
        """Called with the counts of each rollout."""


class _SteeredTraining(_Training):
    """The same with a steered penalty.

    The policy and the penalty circle around the optimum, and the controller's integral holds the mean
    throughput at the floor. So the result is the mean of the late policies, not the very last one.
    """

    def __init__(self, task: Task, settings: LagrangianSettings, seed: int) -> None:
        super().__init__(task, settings, seed)
        self.controller = PenaltyController(task.min_throughput or 0.0, task.drop_penalty, settings)
        self._averaged_from = settings.slots * (1 - settings.averaged)
        self._sum: Floats | float = 0.0
        self.late_throughputs: list[float] = []

    def _table(self) -> Floats:
        count = len(self.late_throughputs)
        return np.asarray(self._sum / count) if count else super()._table()

    def _measured(self, slots: int, decodes: int, drops: int) -> None:
        self.controller.update(slots, decodes, drops)
        self._env.penalty = self.controller.penalty
        if self.num_timesteps >= self._averaged_from:
            self._sum = self._sum + super()._table()
            self.late_throughputs.append(decodes / slots)


@one_thread()
def train_ppo(task: Task, settings: PPOSettings, seed: int, checkpoint: Checkpoint | None) -> Policy:
    """Masked PPO on the task's fixed penalty."""
    return _Training(task, settings, seed).run(checkpoint)


@one_thread()
def train_lagrangian(
    task: Task, settings: LagrangianSettings, seed: int, checkpoint: Checkpoint | None
) -> Policy:
    """Masked PPO for the least PDP on the task's floor. `task.drop_penalty` is where the penalty starts."""
    training = _SteeredTraining(task, settings, seed)
    policy = training.run(checkpoint)
    floor, throughput = task.min_throughput or 0.0, np.mean(training.late_throughputs)
    error = np.std(training.late_throughputs) / len(training.late_throughputs) ** 0.5
    if floor - throughput > max(_SHORTFALL * floor, 3 * error):
        warnings.warn(
            f"the floor {floor:g} looks infeasible: the measured throughput ended at {throughput:.4f} "
            f"with the penalty at {training.controller.penalty:.3g}; lower the floor, or train for longer",
            FloorWarning,
            stacklevel=4,
        )
    return policy
