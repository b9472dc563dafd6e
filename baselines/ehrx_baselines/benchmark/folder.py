"""A benchmark folder: one file per finished run, so that the same command resumes where it stopped."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ehrx_baselines import outputs
from ehrx_baselines.benchmark.runs import Run
from ehrx_baselines.benchmark.suite import Suite
from ehrx_baselines.scoring import Row
from ehrx_baselines.wording import option
from ehrx_gym.base import files

_MARKER, _CACHE = "benchmark.json", ".cache"
_FORMAT, _VERSION = "ehrx-benchmark", 1


class Folder:
    """The runs stored under `path`."""

    def __init__(self, path: Path, suite: Suite) -> None:
        self.path, self.suite = path, suite

    @property
    def cache(self) -> Path:
        """A folder for what can be made again."""
        return outputs.prepare_folder(self.path / _CACHE)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Make or check the folder, and keep other benchmarks out of it meanwhile."""
        outputs.prepare_folder(self.path)
        marker = self.path / _MARKER
        if not marker.exists() and any(not entry.name.startswith(".") for entry in self.path.iterdir()):
            raise ValueError(
                f"{self.path} holds other files and is not a benchmark folder; choose another {option('out')}"
            )
        try:
            lock = FileLock(self.path / ".lock").acquire(timeout=0)
        except Timeout:
            raise ValueError(
                f"another benchmark is writing to {self.path}; wait, or choose another {option('out')}"
            ) from None
        with lock:
            if marker.exists():
                self._check_marker(marker)
            else:
                files.write_json(marker, {"format": _FORMAT, "version": _VERSION, "suite": self.suite.number})
            yield

    def runs(self) -> list[Run]:
        """Every stored run, in the order of the suite."""
        paths = (path for path in self.path.glob("runs/*/*/seed-*.json") if path.stem[5:].isdecimal())
        return in_order(map(self.suite.run_type.load, paths), self.suite)

    def store(self, run: Run) -> None:
        """Keep a finished run."""
        folder = self.path / "runs" / run.task_name / run.agent
        folder.mkdir(parents=True, exist_ok=True)
        run.save(folder / f"seed-{run.seed}.json")
        self.traceback_file(run.key).unlink(missing_ok=True)

    def traceback_file(self, run: Row) -> Path:
        """Where the traceback of a failed run lies, until the run succeeds."""
        return self.path.joinpath("failures", run["task"], run["policy"], f"seed-{run['seed']}.txt")

    def store_failure(self, failure: Row) -> Path:
        """Keep the traceback of a failed run, and return its file."""
        outputs.prepare_folder((path := self.traceback_file(failure)).parent)
        outputs.write(path, failure["traceback"], named=True)
        return path

    def publish(self, name: str, content: str) -> None:
        """Write a file that is made from the runs, in place of our earlier one. An edited one is kept."""
        path, record = self.path / name, self.cache / f"{name}.sha256"
        ours = path.is_file() and record.is_file() and record.read_bytes() == _digest(path.read_bytes())
        outputs.write(path, content, named=ours)
        files.write_atomically(record, _digest(path.read_bytes()))

    def _check_marker(self, marker: Path) -> None:
        try:
            document = json.loads(files.read_text(marker))
            files.check_format(document, _FORMAT, _VERSION)
            if (number := document.get("suite")) != self.suite.number:
                raise ValueError(f"it is for suite {number}, and this is suite {self.suite.number}")
        except ValueError as error:
            advice = f"choose another {option('out')}"
            raise ValueError(f"cannot resume from {marker}: {error}; {advice}") from None


def in_order(runs: Iterable[Run], suite: Suite) -> list[Run]:
    """The runs by task and by agent, with the suite's own first."""

    def place(run: Run) -> tuple[int, str, int, str, int]:
        tasks, agents = [*suite.tasks, run.task_name], [*suite.learners, run.agent]
        return tasks.index(run.task_name), run.task_name, agents.index(run.agent), run.agent, run.seed

    return sorted(runs, key=place)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()
