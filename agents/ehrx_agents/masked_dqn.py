"""Double DQN that never takes a masked action and never bootstraps from one."""

import warnings
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import DictReplayBuffer, NStepReplayBuffer, ReplayBuffer

from ehrx_agents.masking import best_feasible, choose, has_masks, mask_source, masks_of
from ehrx_agents.replay import MaskedDictReplayBuffer, MaskedReplayBuffer, Transitions
from ehrx_agents.vec_env import BatchedVecEnv
from ehrx_gym.base.arrays import Array, Bools


class MaskedDQN(DQN):
    """A double deep Q-network (DQN) for stable-baselines3 that respects action masks.

    It is stable-baselines3's `DQN` with the mask applied in warm-up, exploration, the greedy choice and the
    target. The loss is the squared error, since a Huber loss would discount the rare, large penalty of a
    drop. It needs the extra "train". Evaluate it with `ehrx_gym.score` or sb3-contrib's
    `MaskableEvalCallback`, which pass it the masks.

    The masks come from `action_masks()` of the outermost wrapper that has that method; if none has, `learn`
    warns and masks nothing. A `VecEnv` resets before a truncated episode's last mask can be asked for, so
    that mask is read from the step's info. If a wrapper changes the masks but not `info["action_mask"]`, that
    step is not learnt from.

    Args:
        policy: The policy network's class or name, such as `"MlpPolicy"`, as for `DQN`.
        env: The environment or `VecEnv` to learn from, as for `DQN`.
        *args: Further positional arguments of `DQN`.
        relative_values: Whether to subtract the minibatch's mean target from each target, as in relative
            value iteration. On a task that never terminates, this shifts all values alike. It keeps them near
            0 even with `gamma=1`, which then optimises the long-run average reward.
        **keywords: Further keyword arguments of `DQN`, including `n_steps`.

    Raises:
        ValueError: When `replay_buffer_class` cannot keep action masks, as with `HerReplayBuffer`, or an
            n-step replay buffer's `gamma` differs from the model's.

    Example:
        >>> from ehrx_agents import BatchedVecEnv, MaskedDQN
        >>> envs = BatchedVecEnv(4, observation="features", on_invalid="raise")
        >>> model = MaskedDQN("MlpPolicy", envs, buffer_size=1000, seed=0).learn(128)
        >>> actions, _ = model.predict(envs.reset(), action_masks=[True, False, False, False])
        >>> actions.tolist()  # only idling was allowed
        [0, 0, 0, 0]
    """

    replay_buffer: MaskedReplayBuffer
    _masks_differ = False  # whether a mask has ever differed from the one in the info
    _unmasked = False  # whether the environment has no masks

    def __init__(
        self, policy: Any, env: Any, *args: Any, relative_values: bool = False, **keywords: Any
    ) -> None:
        self.relative_values = relative_values
        super().__init__(policy, env, *args, **keywords)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Array, Any]:
        """Choose a feasible action for an observation, or for each of a batch.

        Args:
            observation: One observation, or a batch of them.
            state: Returned as it is, since the network is not recurrent.
            episode_start: Not used.
            deterministic: Whether to take the greedy action. Otherwise a random feasible action is taken with
                probability `exploration_rate`.
            action_masks: One action mask, or one for each observation. None takes the mask from the key
                `"action_mask"` or `"mask"` of a dict observation, and otherwise allows every action.

        Returns:
            The action or the array of actions, and `state`.

        Raises:
            ValueError: When `observation` is the pair that a Gymnasium reset returns, or a mask has the wrong
                shape or allows no action.

        Warns:
            UserWarning: When no mask is given or found, unless the model learnt without masks.
        """
        if isinstance(observation, tuple) and len(observation) == 2 and isinstance(observation[1], dict):
            raise ValueError("predict takes an observation, but got the (observation, info) of a reset")
        self.policy.set_training_mode(False)
        tensor, batched = self.policy.obs_to_tensor(observation)
        with torch.no_grad():
            values = self.q_net(tensor).cpu()
        if not deterministic:
            values = torch.where(
                torch.rand(len(values), 1) < self.exploration_rate, torch.rand_like(values), values
            )
        actions = choose(values, self._implied_masks(observation) if action_masks is None else action_masks)
        return actions if batched else actions.squeeze(axis=0), state

    def targets(self, batch: Transitions) -> torch.Tensor:
        """The online network picks the best feasible next action, and the target network values it.

        :meta private:
        """
        with torch.no_grad():
            best = best_feasible(self.q_net(batch.next_observations), batch.next_masks)
            following: torch.Tensor = self.q_net_target(batch.next_observations).gather(1, best[:, None])
            discount = self.gamma if batch.steps is None else self.gamma**batch.steps
            targets: torch.Tensor = batch.rewards + discount * (1 - batch.ended) * following[:, 0]
            if not self.relative_values:
                return targets
            if batch.steps is None:
                return targets - targets.mean()
            spans = batch.steps if self.gamma == 1 else 1 - self.gamma**batch.steps  # the shift is per slot
            return targets - targets.mean() * spans / spans.mean()

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        """Take gradient steps on minibatches from the replay buffer. `learn` calls this.

        :meta private:
        """
        self._update_learning_rate(self.policy.optimizer)
        losses = []
        for _ in range(gradient_steps):
            batch = self.replay_buffer.draw(batch_size, self._vec_normalize_env, self.n_steps, self.gamma)
            if not len(batch.rewards):
                continue
            self.policy.set_training_mode(False)  # dropout must not pick the next action
            targets = self.targets(batch)
            self.policy.set_training_mode(True)
            values = self.q_net(batch.observations).gather(1, batch.actions.long())[:, 0]
            loss: Any = torch.nn.functional.mse_loss(values, targets)
            self.policy.optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm, foreach=True)
            self.policy.optimizer.step()
            losses.append(loss.item())
        self._n_updates += len(losses)
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        if losses:
            self.logger.record("train/loss", np.mean(losses))

    def load_replay_buffer(self, path: Any, truncate_last_traj: bool = True) -> None:
        """Load a replay buffer that a `MaskedDQN` saved with `save_replay_buffer`.

        Args:
            path: The file's path, or an open binary file. It is a pickle, so load only one that you trust.
            truncate_last_traj: Has no effect, since it applies only to a `HerReplayBuffer`.

        Raises:
            ValueError: When the buffer holds no action masks, as with one that `DQN` saved. The model then
                keeps its own buffer.
        """
        kept = self.replay_buffer
        super().load_replay_buffer(path, truncate_last_traj)
        loaded: ReplayBuffer = self.replay_buffer
        if not isinstance(loaded, MaskedReplayBuffer):
            self.replay_buffer = kept
            raise ValueError(f"{path} holds no action masks; load a replay buffer that a MaskedDQN saved")

    def _setup_model(self) -> None:
        chosen = self.replay_buffer_class
        if chosen is NStepReplayBuffer:  # every masked buffer draws n-step returns
            self.replay_buffer_kwargs = dict(self.replay_buffer_kwargs)
            self.n_steps = self.replay_buffer_kwargs.pop("n_steps", 3)
            if self.replay_buffer_kwargs.pop("gamma", self.gamma) != self.gamma:
                raise ValueError("the replay buffer's gamma differs from the model's; pass n_steps alone")
        if chosen is None or chosen in (ReplayBuffer, DictReplayBuffer, NStepReplayBuffer):
            keyed = isinstance(self.observation_space, spaces.Dict)
            self.replay_buffer_class = MaskedDictReplayBuffer if keyed else MaskedReplayBuffer
        elif not issubclass(chosen, MaskedReplayBuffer):
            raise ValueError(f"{chosen.__name__} keeps no action masks; leave replay_buffer_class out")
        n_steps, self.n_steps = self.n_steps, 1  # or DQN would warn that the buffer ignores it
        super()._setup_model()
        self.n_steps = n_steps

    def _setup_learn(self, *args: Any, **keywords: Any) -> Any:
        result = super()._setup_learn(*args, **keywords)
        assert self.env is not None
        self._unmasked = not has_masks(self.env)
        if self._unmasked:
            message = "the environment has no action_masks(), so no action is masked; ActionMasker adds it"
            warnings.warn(message, stacklevel=5)
        return result

    def _masks(self) -> Bools:
        assert self.env is not None
        if self._unmasked:
            return np.ones(self.replay_buffer.next_masks.shape[1:], dtype=bool)
        return masks_of(self.env)

    def _implied_masks(self, observation: Any) -> Any:
        """The masks for a `predict` that was given none."""
        count = self.replay_buffer.next_masks.shape[2]
        for key in ("action_mask", "mask") if isinstance(observation, dict) else ():
            masks = observation.get(key)
            if np.shape(masks)[-1:] == (count,) and np.isin(masks, (0, 1)).all():  # not stacked or scaled
                return masks
        if not self._unmasked:
            warnings.warn(
                "without action_masks, MaskedDQN may choose a masked action, whose value it never learnt; "
                "pass them, or use sb3_contrib's MaskableEvalCallback and maskable evaluate_policy",
                stacklevel=3,
            )
        return np.ones(count, dtype=bool)

    def _sample_action(
        self, learning_starts: int, action_noise: Any = None, n_envs: int = 1
    ) -> tuple[Array, Array]:
        masks = self._masks()
        if self.num_timesteps < learning_starts:
            actions = choose(torch.rand(masks.shape), masks)
        else:
            actions, _ = self.predict(self._last_obs, action_masks=masks)
        return actions, actions

    def _store_transition(
        self, replay_buffer: Any, buffer_action: Array, new_obs: Any, reward: Array, dones: Array, infos: Any
    ) -> None:
        masks = self._masks()
        if not self._unmasked:
            self._correct_last_masks(masks, dones, infos, replay_buffer)
        position = replay_buffer.pos
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)
        replay_buffer.next_masks[position] = masks

    def _correct_last_masks(self, masks: Bools, dones: Array, infos: Any, replay_buffer: Any) -> None:
        """Where an episode ended, `masks` is of the next one. Put in the last mask, or none if unknown."""
        assert self.env is not None
        base = self.env.unwrapped
        if not self._masks_differ and not (type(base) is BatchedVecEnv and mask_source(self.env) is base):
            latest = [base.reset_infos[index] if done else infos[index] for index, done in enumerate(dones)]
            if not all(map(np.array_equal, masks, (info.get("action_mask", ()) for info in latest))):
                self._masks_differ = True
                replay_buffer.next_masks[replay_buffer.dones == 1] = False
        for index in np.flatnonzero(dones).tolist():
            info = infos[index]
            if not self._masks_differ:
                masks[index] = info.get("terminal_action_mask", info.get("action_mask", False))
            else:  # a native batch writes this key itself, before any wrapper
                masks[index] = not isinstance(base, BatchedVecEnv) and info.get("terminal_action_mask", False)
