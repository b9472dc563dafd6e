"""Your own model: write one slot, and get its environment, its certified optimum and exact scores.

`Model` compiles a slot function into the tables of a Markov decision process (MDP). `solve` and `evaluate`
read those tables, and so do the environment `EHModel-v0`, the regret meters and `ehrx_gym.score`.
"""

from ehrx_gym.mdp.draw import Draw
from ehrx_gym.mdp.env import ModelEnv
from ehrx_gym.mdp.evaluation import Evaluation, Score, evaluate
from ehrx_gym.mdp.model import Model
from ehrx_gym.mdp.solving import Solution, solve
from ehrx_gym.mdp.vector import ModelVectorEnv

__all__ = [
    "Draw",
    "Evaluation",
    "Model",
    "ModelEnv",
    "ModelVectorEnv",
    "Score",
    "Solution",
    "evaluate",
    "solve",
]
