"""Logged data with exact truth, for offline learning and off-policy evaluation.

`collect` logs a behaviour policy's slots on a model or a link. `mdp.evaluate` on the data's `model` gives the
true value of any policy, against which an estimate or a learnt policy can be judged.
"""

from ehrx_gym.offline.collecting import collect, mix
from ehrx_gym.offline.data import Coverage, Data

__all__ = ["Coverage", "Data", "collect", "mix"]
