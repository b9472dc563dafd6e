"""The suites, by number."""

from ehrx_baselines.benchmark.online_suite import OnlineSuite
from ehrx_baselines.benchmark.training_suite import TrainingSuite

SUITES = {suite.number: suite for suite in (TrainingSuite(), OnlineSuite())}
