"""The settings for few slots. They are the same on all links, and were tuned on seeds from 1000 up."""

from dataclasses import dataclass

from ehrx_agents.settings import Checked


@dataclass(frozen=True)
class DQNSettings(Checked):
    """The settings of the online masked double deep Q-network.

    Attributes:
        interval: Sets the time between gradient steps, which around slot t is `interval`·√t slots and at
            least 2. Each step replays all slots so far.
        learning_rate: Adam's learning rate, which is constant.
        prior: The strength of the weight decay, which in slot t is `prior`/t.
        target_rate: The fraction by which the target values move towards the Q-network's at each gradient
            step (Polyak averaging).
        temperature: Sets the temperature of the softmax (Boltzmann) exploration, which in slot t is
            `temperature`/√t.
        optimism: The weight of the exploration bonus √N / (1 + n) that is added to an action's value, where N
            counts the visits to the state and n those with that action.
        gamma: The discount factor, from 0 to 1. At 1 the learner optimises the long-run average reward.
        averaged: The final fraction of the trial over which the network's weights are averaged to give the
            returned agent.
        width: The number of units in each of the Q-network's two hidden layers.
    """

    interval: float = 0.2
    learning_rate: float = 0.01
    prior: float = 3.0
    target_rate: float = 0.5
    temperature: float = 1.5
    optimism: float = 0.4
    gamma: float = 1.0
    averaged: float = 0.2
    width: int = 64


@dataclass(frozen=True)
class PPOSettings(Checked):
    """The settings of online masked proximal policy optimisation.

    Attributes:
        rollout: The number of slots between two updates.
        window: The number of most recent slots that an update learns from, with importance weights.
        epochs: The number of gradient steps in each update, each on the whole window of recent slots.
        clip: The clipping range of the surrogate objective, which clips probability ratios to 1 ± `clip`.
        gamma: The discount factor, from 0 to 1. At 1 the learner optimises the long-run average reward.
        gae_lambda: The λ of generalised advantage estimation, from 0 to 1.
        learning_rate: The actor's initial learning rate, which falls linearly to 0.
        critic_rate: The critic's initial learning rate, which falls linearly to 0.
        entropy: The initial weight of the entropy bonus, which falls quadratically to 0.
        width: The number of units in each of the two hidden layers of the actor and of the critic.
    """

    rollout: int = 128
    window: int = 2048
    epochs: int = 4
    clip: float = 0.2
    gamma: float = 1.0
    gae_lambda: float = 0.6
    learning_rate: float = 1e-3
    critic_rate: float = 5e-3
    entropy: float = 0.3
    width: int = 64


@dataclass(frozen=True)
class QLearningSettings(Checked):
    """The settings of online tabular Q-learning.

    Attributes:
        interval: Sets the time between updates of the table, which around slot t is `interval`·√t slots and
            at least 2. Each update replays all slots so far.
        prior: The number of pseudo-visits that pull an action's advantage in a state towards its mean
            advantage over all states.
        optimism: The weight of the exploration bonus √N / (1 + n) that is added to an action's value, where N
            counts the visits to the state and n those with that action.
        gamma: The discount factor, from 0 to 1. At 1 the learner optimises the long-run average reward.
    """

    interval: float = 0.125
    prior: float = 20.0
    optimism: float = 0.3
    gamma: float = 1.0


@dataclass(frozen=True)
class ModelSettings(Checked):
    """The settings of the online model-based learner.

    Attributes:
        warm_up: The number of slots under the myopic policy before the estimated link is first solved.
        growth: The fraction by which the number of slots played must grow before the link is estimated and
            solved again.
        optimism: The number of successful pseudo-samples added to each estimated decode probability, so that
            no channel state is given up early. The returned policy is planned without them.
    """

    warm_up: int = 32
    growth: float = 0.3
    optimism: float = 1.0


@dataclass(frozen=True)
class PlanningSettings(Checked):
    """The settings of the learners that plan in a model of counted transitions.

    Attributes:
        interval: Sets the time between plans, which around slot t is `interval`·√t slots and at least 2.
        sweeps: The most sweeps of relative value iteration in each plan. The returned policy gets up to ten
            times as many.
        prior: The number of pessimistic pseudo-visits added to each state-action pair when the returned
            policy is planned, so that an action that was lucky in a few tries is not taken for the best.
        caution: How far the reward of a pessimistic pseudo-visit (see `prior`) is below the mean reward per
            slot so far.
    """

    interval: float = 2.0
    sweeps: int = 20
    prior: float = 2.0
    caution: float = 0.3


@dataclass(frozen=True)
class UCRLSettings(PlanningSettings):
    """The confidence widths of upper confidence reinforcement learning.

    Attributes:
        reward_width: The scale of the reward's confidence bonus, which is `reward_width`·√(ln t / n) in slot
            t for a state-action pair with n visits.
        widest: The upper limit of the reward's confidence bonus.
        transition_width: The scale of the optimism about transitions. In slot t, a state-action pair with n
            visits is taken to lead to the best state with probability `transition_width`·(ln t)/n, at most 1.
    """

    reward_width: float = 0.25
    widest: float = 0.1
    transition_width: float = 0.04


@dataclass(frozen=True)
class PSRLSettings(PlanningSettings):
    """The posterior of posterior sampling for reinforcement learning.

    Attributes:
        sharpness: The factor on all parameters of the Dirichlet posterior over a state-action pair's
            outcomes. Above 1 it narrows the posterior, so the learner explores less.
        novelty: The pseudo-count, in each state-action pair's Dirichlet posterior, of an outcome that has not
            been seen yet.
        reward_spread: The standard deviation of the reward that is drawn for an outcome that has not been
            seen yet, around the mean reward per slot so far.
    """

    sharpness: float = 3.0
    novelty: float = 0.3
    reward_spread: float = 1.0


@dataclass(frozen=True)
class FactoredSettings(PlanningSettings):
    """The settings of the learner that pools its counts over the levels of the battery.

    Attributes:
        prior: The number of pessimistic pseudo-visits added to each state-action pair in every plan, so that
            an action that was lucky in a few tries is not taken for the best.
        optimism: The weight of the exploration bonus √N / (1 + n) that is added to an action's value, where N
            counts the visits to the state and n those with that action, both over all battery levels.
    """

    optimism: float = 0.7


@dataclass(frozen=True)
class FloorSettings(Checked):
    """The target throughput of a learner under a floor.

    Attributes:
        margin: How far the target throughput is above the floor, in decoded packets per slot.
        catch_up: The most by which the target throughput is raised while the decodes so far are behind it, in
            decoded packets per slot.
        ease: The most by which the target throughput is lowered while the decodes so far are ahead of it, in
            decoded packets per slot.
    """

    margin: float = 0.002
    catch_up: float = 0.03
    ease: float = 0.01


@dataclass(frozen=True)
class FloorModelSettings(FloorSettings, ModelSettings):
    """The model-based learner under a floor."""


@dataclass(frozen=True)
class CMDPSettings(FloorSettings):
    """The settings of the optimistic linear program for a constrained Markov decision process.

    Attributes:
        interval: Sets the time between solutions of the linear program, which around slot t is `interval`·√t
            slots and at least 2.
        prior: The number of pseudo-visits added to each state-action pair. They decode as often as the action
            does over all states, and otherwise behave as the state does over all actions.
        optimism: The weight, in decodes, of the exploration bonus for rarely tried state-action pairs in the
            linear program's objective. The bonus falls to 0 by the end of the trial.
    """

    margin: float = 0.001
    interval: float = 3.0
    prior: float = 15.0
    optimism: float = 0.8


@dataclass(frozen=True)
class LagrangianSettings(FloorSettings):
    """A proportional-integral controller of the logarithm of the drop penalty.

    Attributes:
        penalty: The initial drop penalty. The controller keeps the penalty between 0.5 and 200.
        integral_gain: The initial integral gain of the controller of the drop penalty. Each decode beyond the
            target throughput adds this much to the penalty's logarithm, and each one short subtracts it.
        fading: The number of slots after which the integral gain has halved. In slot t the gain is
            `integral_gain` / (1 + t / `fading`).
        proportional_gain: The proportional gain of the controller of the drop penalty. The penalty's
            logarithm is offset by this gain times the recent throughput's excess over the target.
        span: The time constant, in slots, of the moving average that gives the controller its recent
            throughput.
    """

    margin: float = 0.0
    penalty: float = 3.0
    integral_gain: float = 0.015
    fading: int = 10_000
    proportional_gain: float = 3.0
    span: int = 1000


@dataclass(frozen=True)
class PPOLagrangianSettings(LagrangianSettings, PPOSettings):
    """The online PPO under a floor. It learns from all its slots, since drops are rare."""

    window: int = 20_480
    gae_lambda: float = 0.3
    learning_rate: float = 2e-3
    entropy: float = 0.15
    integral_gain: float = 0.008
    proportional_gain: float = 6.0


@dataclass(frozen=True)
class DQNLagrangianSettings(LagrangianSettings, DQNSettings):
    """The online DQN under a floor."""

    temperature: float = 0.7
    optimism: float = 0.2


@dataclass(frozen=True)
class Rescaled(Checked):
    """The settings of a learner that is not told how large its rewards are.

    Attributes:
        spread: The standard deviation to which the rewards so far are scaled, around a mean of 0. The other
            settings count rewards in that unit.
    """

    spread: float = 1.0


@dataclass(frozen=True)
class BlindDQNSettings(Rescaled, DQNSettings):
    """The online DQN on any model."""

    spread: float = 0.65


@dataclass(frozen=True)
class BlindPPOSettings(Rescaled, PPOSettings):
    """The online PPO on any model."""

    rollout: int = 256
    window: int = 4096


@dataclass(frozen=True)
class BlindQLearningSettings(Rescaled, QLearningSettings):
    """Online Q-learning on any model."""

    interval: float = 0.25
    prior: float = 2.0
    spread: float = 0.5


@dataclass(frozen=True)
class BlindUCRLSettings(Rescaled, UCRLSettings):
    """Upper confidence reinforcement learning on any model."""


@dataclass(frozen=True)
class BlindPSRLSettings(Rescaled, PSRLSettings):
    """Posterior sampling on any model."""

    prior: float = 6.0
    caution: float = 1.0


@dataclass(frozen=True)
class StructuredSettings(Rescaled, UCRLSettings):
    """The settings of the learner that finds which components depend on which.

    Attributes:
        growth: The fraction by which the number of slots played must grow before the dependencies are
            searched for again.
        pooled: The most pseudo-visits that a state-action pair gains from the slots of other pairs.
        patience: In slot t, `patience`·√t visits are shared evenly among the known state-action pairs. A pair
            that has not had its share gets a bonus above the range of all rewards so far.
    """

    growth: float = 0.3
    spread: float = 2.0
    pooled: float = 1000.0
    patience: float = 3.0
