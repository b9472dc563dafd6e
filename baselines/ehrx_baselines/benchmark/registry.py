"""The suites, by number."""

from ehrx_baselines.benchmark.online_suite import OnlineSuite
from ehrx_baselines.benchmark.suite import Suite
from ehrx_baselines.benchmark.training_suite import TrainingSuite

SUITES = {suite.number: suite for suite in (TrainingSuite(), OnlineSuite())}


def suite_numbered(number: int) -> Suite:
    """The suite with this number."""
    if isinstance(number, bool) or number not in list(SUITES):
        raise ValueError(f"suite must be one of {', '.join(map(str, SUITES))}, got {number!r}")
    return SUITES[number]
