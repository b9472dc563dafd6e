"""Learners for one receiver that learns while it works, and has few slots to do it in.

Each steps the environment of a `Trial` and returns an agent. Only "model-based" is told anything else.
"""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ehrx_agents import registry
from ehrx_agents.estimation import Rules, rules_of
from ehrx_agents.online import settings as tuned
from ehrx_agents.online.trial import Agent, Trial
from ehrx_agents.settings import Checked
from ehrx_gym.base import checks

__all__ = ["BLIND_LEARNERS", "FLOOR_LEARNERS", "LEARNERS", "Agent", "Rules", "Trial", "learn", "rules_of"]


@dataclass(frozen=True)
class Learner:
    """Where a learner's function is, its default settings, and what it needs."""

    module: str
    function: str
    settings: Checked
    needs_torch: bool = True
    told_rules: bool = False


LEARNERS = {
    "ppo": Learner("ppo", "learn_ppo", tuned.PPOSettings()),
    "dqn": Learner("dqn", "learn_dqn", tuned.DQNSettings()),
    "q-learning": Learner("q_learning", "learn_table", tuned.QLearningSettings(), needs_torch=False),
    "model-based": Learner(
        "model_based", "learn_model", tuned.ModelSettings(), needs_torch=False, told_rules=True
    ),
    "sb3-ppo": Learner("plain", "learn_plain_ppo", Checked()),
    "sb3-dqn": Learner("plain", "learn_plain_dqn", Checked()),
    "factored": Learner("factored", "learn_factored", tuned.FactoredSettings(), needs_torch=False),
    "ucrl": Learner("ucrl", "learn_ucrl", tuned.UCRLSettings(), needs_torch=False),
    "psrl": Learner("psrl", "learn_psrl", tuned.PSRLSettings(), needs_torch=False),
}
FLOOR_LEARNERS = {  # for a trial with a throughput floor
    "ppo-lagrangian": Learner("lagrangian", "learn_ppo_lagrangian", tuned.PPOLagrangianSettings()),
    "dqn-lagrangian": Learner("lagrangian", "learn_dqn_lagrangian", tuned.DQNLagrangianSettings()),
    "cmdp-ucrl": Learner("cmdp_ucrl", "learn_cmdp_ucrl", tuned.CMDPSettings(), needs_torch=False),
    "model-based": Learner(
        "model_based", "learn_model", tuned.FloorModelSettings(), needs_torch=False, told_rules=True
    ),
}
BLIND_LEARNERS = {  # for a trial on any model
    "structured": Learner("structured", "learn_structured", tuned.StructuredSettings(), needs_torch=False),
    "ppo": replace(LEARNERS["ppo"], settings=tuned.BlindPPOSettings()),
    "dqn": replace(LEARNERS["dqn"], settings=tuned.BlindDQNSettings()),
    "q-learning": replace(LEARNERS["q-learning"], settings=tuned.BlindQLearningSettings()),
    "ucrl": replace(LEARNERS["ucrl"], settings=tuned.BlindUCRLSettings()),
    "psrl": replace(LEARNERS["psrl"], settings=tuned.BlindPSRLSettings()),
    "sb3-ppo": LEARNERS["sb3-ppo"],
    "sb3-dqn": LEARNERS["sb3-dqn"],
}


def learn(
    name: str, trial: Trial, seed: int, settings: Mapping[str, Any] | None = None, rules: Rules | None = None
) -> Agent:
    """Spend the trial's slots with the named learner. The same seed gives the same agent.

    Args:
        name: one of `LEARNERS`; of `FLOOR_LEARNERS` if the trial has a floor; or of `BLIND_LEARNERS` if it
            has no drop penalty either.
        settings: overrides of the learner's settings.
        rules: `rules_of(link)`, for a learner that is `told_rules`. No other is given them.
    """
    learners = LEARNERS if hasattr(trial, "drop_penalty") else BLIND_LEARNERS
    learners = learners if trial.min_throughput is None else FLOOR_LEARNERS
    learner = learners[checks.choice("agent", name, learners)]
    if learner.needs_torch:
        registry.require_torch(name)
    if learner.told_rules and not isinstance(rules, Rules):
        raise TypeError(f"{name} needs the receiver's rules; pass rules=rules_of(link)")
    function = getattr(importlib.import_module(f"{__name__}.{learner.module}"), learner.function)
    told = [rules] if learner.told_rules else []
    agent: Agent = function(
        trial, learner.settings.override(settings or {}), registry.check_seed(seed), *told
    )
    return agent
