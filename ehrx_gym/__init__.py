"""An energy-harvesting radio receiver as a Gymnasium environment, with its exact optimum.

Importing the package registers the environments `EHReceiverARQ-v0` and, for a model of your own,
`EHModel-v0`. The submodules `optimal`, `models`, `offline`, `traces` and `export` load on first use.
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
    from ehrx_gym import export, mdp, models, offline, optimal, traces, wrappers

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
    "mdp",
    "models",
    "myopic",
    "offline",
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

for _id, _single, _batch in (
    (ENV_ID, "ehrx_gym.env:ReceiverEnv", "ehrx_gym.vector:ReceiverVectorEnv"),
    ("EHModel-v0", "ehrx_gym.mdp:ModelEnv", "ehrx_gym.mdp:ModelVectorEnv"),
):
    if _id not in gymnasium.registry:
        gymnasium.register(
            _id,
            entry_point=_single,
            vector_entry_point=_batch,
            max_episode_steps=1000,
            # The environment checks its own input and call order, so these two wrappers only cost time.
            order_enforce=False,
            disable_env_checker=True,
        )


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
