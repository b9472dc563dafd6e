"""The benchmark suite, and the `ehrx` command with everything behind it."""

from ehrx_baselines.benchmark.suites import SUITE_VERSION, TASKS

__all__ = ["SUITE_VERSION", "TASKS"]
