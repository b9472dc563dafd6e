"""The benchmark and the experiments as Python calls, and the `ehrx` command that is built on them.

The functions load on first use, since they need pandas, Matplotlib and the solver.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ehrx_baselines.benchmark.suites import BLIND_FAMILIES, FAMILIES, FLOOR_FAMILIES, SUITE_VERSION, TASKS

if TYPE_CHECKING:
    from ehrx_baselines.benchmark.one_trial import run_trial
    from ehrx_baselines.benchmark.running import published_scores, run_benchmark
    from ehrx_baselines.benchmark.trial import Trial
    from ehrx_baselines.studies.compare import compare
    from ehrx_baselines.studies.sizing import size
    from ehrx_baselines.studies.sweep import sweep

__all__ = [
    "BLIND_FAMILIES",
    "FAMILIES",
    "FLOOR_FAMILIES",
    "SUITE_VERSION",
    "TASKS",
    "Trial",
    "compare",
    "published_scores",
    "run_benchmark",
    "run_trial",
    "size",
    "sweep",
]

_MODULES = {
    "Trial": "benchmark.trial",
    "run_trial": "benchmark.one_trial",
    "run_benchmark": "benchmark.running",
    "published_scores": "benchmark.running",
    "compare": "studies.compare",
    "size": "studies.sizing",
    "sweep": "studies.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
