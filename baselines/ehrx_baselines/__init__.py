"""The benchmark's suites, and the `ehrx` command with everything behind it."""

from ehrx_baselines.benchmark.suites import FAMILIES, SUITE_VERSION, TASKS

__all__ = ["FAMILIES", "SUITE_VERSION", "TASKS"]
