"""A masked double DQN whose every update replays all slots so far."""

import numpy as np
import torch

from ehrx_agents.online.memory import Memory, greedy, novelty, pauses
from ehrx_agents.online.network import Network
from ehrx_agents.online.settings import DQNSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_agents.threads import one_thread


def learn_dqn(trial: Trial, settings: DQNSettings, seed: int) -> Agent:
    """The greedy policy of the mean of the last Q-networks."""
    return learn_from(Memory(trial, "features", seed, settings=settings), trial.slots, settings, seed)


@one_thread()
def learn_from(memory: Memory, slots: int, settings: DQNSettings, seed: int) -> Agent:
    """The same, from the rewards that `memory` gives."""
    generator = torch.Generator().manual_seed(seed)
    network = Network(memory.observations.shape[1], settings.width, memory.masks.shape[1], generator)
    groups = [{"params": network.weights}, {"params": network.biases}]
    optimizer = torch.optim.Adam(groups, settings.learning_rate, fused=True)
    values, target, visits = np.zeros((3, *memory.masks.shape))
    means, count = [torch.zeros_like(tensor) for tensor in network.tensors()], 0
    for slot in pauses(slots, settings.interval):
        sharpness = slot**0.5 / max(settings.temperature, 1e-9)
        memory.act(slot, values + settings.optimism * novelty(visits), network.answer, sharpness)
        outputs = network(memory.observations)
        values = outputs.detach().numpy()
        target = np.concatenate([target, values[len(target) :]])  # a table stands for the target network
        target += settings.target_rate * (values - target)
        best = greedy(values, memory.masks)
        visits, sums = memory.backups(target[np.arange(len(best)), best], settings.gamma)
        optimizer.zero_grad()
        # The gradient of half the mean squared error over all slots.
        torch.autograd.backward(outputs, torch.from_numpy((visits * values - sums) / slot).float())
        optimizer.param_groups[0]["weight_decay"] = settings.prior / slot
        optimizer.step()
        if slot >= slots * (1 - settings.averaged):
            count += 1
            for mean, tensor in zip(means, network.tensors(), strict=True):
                mean.lerp_(tensor.detach(), 1 / count)
    for mean, tensor in zip(means, network.tensors(), strict=True):
        tensor.data = mean
    return memory.agent(network.answer)
