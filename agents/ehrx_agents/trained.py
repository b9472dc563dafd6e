"""The trained policies that ship with the package: seed 0 of each run of the benchmark suite."""

from pathlib import Path

from ehrx_gym import Policy
from ehrx_gym.base import checks

FOLDER = Path(__file__).parent / "policies"


def load_policy(task: str, agent: str) -> Policy:
    """Load one of the trained policies that come with the package.

    Each is the result of seed 0 on a task of benchmark suite 1. It comes from the learner that `train` runs,
    and not from the online learner of the same name in suite 2.

    Args:
        task: The task's name. Those without a throughput floor are `"default"`, `"scarce-energy"`,
            `"costly-ack"`, `"non-adaptive"`, `"no-feedback"`, `"markov"` and `"large"`. Those with one are
            `"floor-0.30"`, `"floor-0.35"` and `"floor-0.40"`.
        agent: The learner's name. A task with a floor has `"ppo-lagrangian"` and `"model-based"`. The others
            have all of `AGENTS` but `"ppo-lagrangian"`.

    Returns:
        The policy, which holds the task's link.

    Raises:
        ValueError: When the task is unknown, or has no policy of that learner.

    Example:
        >>> from ehrx_agents import load_policy
        >>> from ehrx_gym import evaluate
        >>> print(f"{evaluate(load_policy('default', 'dqn')).reward(5.0):.3f}")
        0.341
    """
    task = checks.choice("task", task, sorted(folder.name for folder in FOLDER.iterdir()))
    agent = checks.choice(
        f"agent for the task {task!r}:", agent, sorted(file.stem for file in (FOLDER / task).iterdir())
    )
    return Policy.load(FOLDER / task / f"{agent}.json")
