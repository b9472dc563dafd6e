"""The trained policies that ship with the package: seed 0 of each run of the benchmark suite."""

from pathlib import Path

from ehrx_gym import Policy, checks

FOLDER = Path(__file__).parent / "policies"


def load_policy(task: str, agent: str) -> Policy:
    """The shipped policy of `agent` on the benchmark task named `task`.

    It is from the algorithm that `train` runs, and not from suite 2's online learner of the same name.
    """
    task = checks.choice("task", task, sorted(folder.name for folder in FOLDER.iterdir()))
    agent = checks.choice(
        f"agent for the task {task!r}:", agent, sorted(file.stem for file in (FOLDER / task).iterdir())
    )
    return Policy.load(FOLDER / task / f"{agent}.json")
