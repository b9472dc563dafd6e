"""Wrappers: the mask inside the observation, link statistics, the throughput floor and the regret meter."""

from ehrx_gym.wrappers.floor import ThroughputFloor, VectorThroughputFloor
from ehrx_gym.wrappers.mask import MaskInObservation
from ehrx_gym.wrappers.regret import RegretMeter, VectorRegretMeter
from ehrx_gym.wrappers.statistics import LinkStatistics, VectorLinkStatistics

__all__ = [
    "LinkStatistics",
    "MaskInObservation",
    "RegretMeter",
    "ThroughputFloor",
    "VectorLinkStatistics",
    "VectorRegretMeter",
    "VectorThroughputFloor",
]
