"""`ehrx train`."""

from pathlib import Path
from typing import Annotated

import typer

from ehrx_agents import AGENTS, Task
from ehrx_baselines import formatting, outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import scorer_of
from ehrx_baselines.studies.link_options import LinkOptions

_AGENT_HELP = (
    f"The agent: {', '.join(AGENTS)}, or your own as file.py:function or module:function, where "
    "function(task, seed) returns a Policy. Default: ppo, or ppo-lagrangian under a floor."
)


def train(
    link_options: LinkOptions,
    agent: Annotated[str | None, typer.Argument(help=_AGENT_HELP, show_default=False)] = None,
    agent_flag: str | None = flags.option("The agent, as a flag in place of the argument.", "--agent"),
    drop_penalty: flags.Penalty = 5.0,
    min_throughput: flags.Floor = None,
    seed: flags.Seed = 0,
    slots: flags.Slots = None,
    overrides: flags.Overrides = None,
    log_folder: Path | None = flags.option(
        "Log the exact scores of each checkpoint for TensorBoard in this folder. It needs the "
        "tensorboard extra. Default: no log.",
        "--tensorboard",
    ),
    out: Path = flags.option(
        "Save the policy in this .json file, or as AGENT-seedN.json in this folder.",
        default=Path("results/train"),
    ),
    as_json: flags.Json = False,
) -> None:
    """Train one agent, score it exactly, and save its policy.

    Trains on the link that the flags describe, and prints the agent's scores beside those of the optimal and
    the myopic policy. Writes the policy file, and beside it a .run.json file with the settings and the
    learning curve. These agents train at length on a known link; suite 2 of ehrx benchmark ranks other,
    online learners under the same names.

    Example: ehrx train q-learning --slots 100000 --out policy.json

    Example: ehrx train ppo-lagrangian --min-throughput 0.38 --seed 1
    """
    from ehrx_baselines.studies import train as study

    if agent and agent_flag and agent.lower() != agent_flag.lower():
        raise ValueError(f"train takes one agent, not {agent} and {agent_flag}; ehrx compare takes several")
    task = Task(link_options.build(), drop_penalty, min_throughput)
    run, target = study.train(
        task, agent or agent_flag, seed, flags.overrides(overrides, slots), out, log_folder
    )
    scorer = scorer_of(task)
    console.remark(f"wrote {target} and {target.with_suffix('.run.json')}")
    if as_json:
        record = outputs.made_by(task.link, **run.made_with)
        console.print_json(run.row() | scorer.penalties | {"file": str(target)} | record)
        return
    console.note(link_line(task.link))
    console.table([*scorer.reference_rows()[:2], run.row()], formatting.SCORES)
    console.note(scorer.legend)
