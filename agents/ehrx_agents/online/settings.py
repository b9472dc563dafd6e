"""The settings for few slots. They are the same on all links, and were tuned on seeds from 1000 up."""

from dataclasses import dataclass

from ehrx_agents.settings import Checked


@dataclass(frozen=True)
class DQNSettings(Checked):
    """In slot t, updates come every `interval`·√t slots, and the softmax is at `temperature`/√t."""

    interval: float = 0.2
    learning_rate: float = 0.01
    prior: float = 3.0  # the weight decay in slot t is `prior`/t, so it fades as the slots add up
    target_rate: float = 0.5  # how far the target values move to the network's at each update
    temperature: float = 1.5
    optimism: float = 0.4  # the weight of an action's novelty in the choice
    gamma: float = 1.0
    averaged: float = 0.2  # the result has the mean weights of this last share of the slots
    width: int = 64


@dataclass(frozen=True)
class PPOSettings(Checked):
    """Both learning rates fall linearly to 0, and the entropy bonus quadratically."""

    rollout: int = 128  # slots between updates
    window: int = 2048  # the latest slots, from which an update learns
    epochs: int = 4
    clip: float = 0.2
    gamma: float = 1.0
    gae_lambda: float = 0.6
    learning_rate: float = 1e-3  # the actor's
    critic_rate: float = 5e-3
    entropy: float = 0.3
    width: int = 64


@dataclass(frozen=True)
class QLearningSettings(Checked):
    """In slot t, the table is swept every `interval`·√t slots."""

    interval: float = 0.125
    prior: float = 20.0  # pseudo-visits that pull an action's advantage to its mean over all states
    optimism: float = 0.3  # the weight of an action's novelty in the choice
    gamma: float = 1.0


@dataclass(frozen=True)
class ModelSettings(Checked):
    """The learner is myopic for `warm_up` slots, and plans whenever its slots have grown by `growth`."""

    warm_up: int = 32
    growth: float = 0.3
    optimism: float = 1.0  # decodes imagined in each state of the channel, so that none is given up early
