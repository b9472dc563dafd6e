"""An energy-harvesting radio receiver as a Gymnasium environment, with its exact optimum.

Importing the package registers the environment `EHReceiverARQ-v0`. The submodules `optimal`, `traces`
and `export` load on first use.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

import gymnasium

from ehrx_gym import pickles
from ehrx_gym.base.display import Displayed
from ehrx_gym.channel import Fading, Nakagami, Rayleigh, Rician
from ehrx_gym.env import ReceiverEnv
from ehrx_gym.evaluation import Evaluation, evaluate
from ehrx_gym.harvest import Bernoulli, MarkovHarvest
from ehrx_gym.link import Link
from ehrx_gym.markov_channel import MarkovChannel
from ehrx_gym.policy import Policy, myopic, uniform
from ehrx_gym.scoring import Score, score
from ehrx_gym.simulation import Estimate, Simulation, simulate
from ehrx_gym.slot import Action
from ehrx_gym.threshold_rule import thresholds
from ehrx_gym.vector import ReceiverVectorEnv

if TYPE_CHECKING:
    from ehrx_gym import export, optimal, traces, wrappers

__all__ = [
    "ENV_ID",
    "Action",
    "Bernoulli",
    "Estimate",
    "Evaluation",
    "Fading",
    "Link",
    "MarkovChannel",
    "MarkovHarvest",
    "Nakagami",
    "Policy",
    "Rayleigh",
    "ReceiverEnv",
    "ReceiverVectorEnv",
    "Rician",
    "Score",
    "Simulation",
    "evaluate",
    "export",
    "myopic",
    "optimal",
    "score",
    "simulate",
    "thresholds",
    "traces",
    "uniform",
    "wrappers",
]

__version__ = "0.2.0"

#: The id under which `gym.make` and `gym.make_vec` find the environment.
ENV_ID = "EHReceiverARQ-v0"


def _as_html(value: Displayed) -> str:
    from ehrx_gym.readable import notebook  # loads Matplotlib

    return notebook.as_html(value)


Displayed._as_html = _as_html
pickles.register()

if ENV_ID not in gymnasium.registry:
    gymnasium.register(
        ENV_ID,
        entry_point="ehrx_gym.env:ReceiverEnv",
        vector_entry_point="ehrx_gym.vector:ReceiverVectorEnv",
        max_episode_steps=1000,
        # The environment checks its own input and call order, so these two wrappers only cost time.
        order_enforce=False,
        disable_env_checker=True,
    )


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
