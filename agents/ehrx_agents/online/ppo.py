"""Masked PPO for the average reward, which learns from its last few rollouts at once.

The clipped ratios are to the policy at the start of an update. An older slot is weighted by how much
likelier its action has become, or an action that went badly would be pushed down without end.
"""

import numpy as np
import torch
from scipy.signal import lfilter
from scipy.special import softmax

from ehrx_agents.online.memory import Memory
from ehrx_agents.online.network import Network
from ehrx_agents.online.settings import PPOSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_agents.threads import one_thread

_HEAVIEST = 2.0  # the largest weight of a slot


def learn_ppo(trial: Trial, settings: PPOSettings, seed: int) -> Agent:
    """The last policy, as the stochastic one that it is."""
    return learn_from(Memory(trial, "features", seed, settings=settings), trial.slots, settings, seed)


@one_thread()
def learn_from(memory: Memory, slots: int, settings: PPOSettings, seed: int) -> Agent:
    """The same, from the rewards that `memory` gives."""
    generator = torch.Generator().manual_seed(seed)
    inputs, actions = memory.observations.shape[1], memory.masks.shape[1]
    actor, critic = (Network(inputs, settings.width, outputs, generator) for outputs in (actions, 1))
    optimizer = torch.optim.Adam(
        [{"params": actor.tensors()}, {"params": critic.tensors()}], fused=True, eps=1e-5
    )
    acted = torch.zeros(slots)  # each action's log-probability when it was taken
    while memory.slots < slots:
        remaining = 1 - memory.slots / slots
        start = memory.slots
        with torch.no_grad():
            logits = actor(memory.observations).numpy()
        memory.act(min(memory.slots + settings.rollout, slots), logits, actor.answer)
        _note(memory, actor, acted, start)
        optimizer.param_groups[0]["lr"] = settings.learning_rate * remaining
        optimizer.param_groups[1]["lr"] = settings.critic_rate * remaining
        _update(memory, acted, actor, critic, optimizer, settings, settings.entropy * remaining**2)
    return lambda observation, mask: softmax(np.where(mask, actor.answer(observation).astype(float), -np.inf))


@torch.no_grad()
def _note(memory: Memory, actor: Network, acted: torch.Tensor, start: int) -> None:
    states, actions, _, _ = memory.transitions(start)
    logits = actor(memory.observations[states]).masked_fill(
        torch.from_numpy(~memory.masks[states]), -torch.inf
    )
    acted[start : memory.slots] = logits.log_softmax(dim=1).gather(1, torch.from_numpy(actions)[:, None])[
        :, 0
    ]


def _update(
    memory: Memory,
    acted: torch.Tensor,
    actor: Network,
    critic: Network,
    optimizer: torch.optim.Adam,
    settings: PPOSettings,
    entropy: float,
) -> None:
    states, actions, rewards, following = memory.transitions(max(memory.slots - settings.window, 0))
    present, rows = np.unique(np.append(states, following[-1]), return_inverse=True)
    observations, masked = memory.observations[present], torch.from_numpy(~memory.masks[present])
    before, pairs = torch.from_numpy(rows[:-1]), torch.from_numpy(rows[:-1] * masked.shape[1] + actions)
    for epoch in range(settings.epochs):
        logs = actor(observations).masked_fill(masked, -torch.inf).log_softmax(dim=1)
        values = critic(observations)[:, 0]
        taken = logs.flatten().index_select(0, pairs)
        if epoch == 0:
            old, along = taken.detach(), values.detach().numpy()[rows]
            weights = (old - acted[memory.slots - len(old) : memory.slots]).exp().clamp(max=_HEAVIEST)
            errors = rewards + settings.gamma * along[1:] - along[:-1]
            errors -= errors.mean()
            sums = lfilter([1], [1, -settings.gamma * settings.gae_lambda], errors[::-1])[::-1]
            advantages, returns = (torch.tensor(part.copy()).float() for part in (sums, sums + along[:-1]))
        ratios = (taken - old).exp()
        gains = torch.minimum(
            ratios * advantages, ratios.clamp(1 - settings.clip, 1 + settings.clip) * advantages
        )
        entropies = -(logs.exp() * logs.masked_fill(masked, 0.0)).sum(dim=1).index_select(0, before)
        losses = (values.index_select(0, before) - returns) ** 2 - gains
        loss = (weights * losses - entropy * entropies).mean()
        optimizer.zero_grad()
        torch.autograd.backward(loss)
        optimizer.step()
