"""Exact scores of a run's checkpoints, for TensorBoard."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ehrx_baselines import formatting, outputs
from ehrx_baselines.benchmark.runs import Point
from ehrx_baselines.scoring import Scorer
from ehrx_gym.base.extras import install_hint


@contextmanager
def logger(folder: Path, scorer: Scorer) -> Iterator[Callable[[Point], None]]:
    """A function that logs each score of a checkpoint as the scalar exact/<score>."""
    if not all(map(importlib.util.find_spec, ("tensorboard", "torch"))):
        raise ModuleNotFoundError(
            f"--tensorboard needs TensorBoard; run: {install_hint('train', 'tensorboard')}"
        )
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(outputs.prepare_folder(folder))) as writer:

        def log(point: Point) -> None:
            row = scorer.score_rates(point.throughput, point.drop_rate)
            if formatting.misses_the_floor(row):
                row["pdp_ratio"] = None  # under the floor it can be below 1
            for name, value in row.items():
                if value is not None:
                    writer.add_scalar(f"exact/{name}", value, point.slots)
            writer.flush()

        yield log
