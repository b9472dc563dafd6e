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

_AGENT_HELP = f"{', '.join(AGENTS)}, or file.py:function. By default ppo, or ppo-lagrangian under a floor."


def train(
    link_options: LinkOptions,
    agent: Annotated[str | None, typer.Argument(help=_AGENT_HELP, show_default=False)] = None,
    agent_flag: Annotated[str | None, typer.Option("--agent", help="The same as the argument.")] = None,
    drop_penalty: flags.Penalty = 5.0,
    min_throughput: flags.Floor = None,
    seed: flags.Seed = 0,
    slots: flags.Slots = None,
    overrides: flags.Overrides = None,
    log_folder: Annotated[
        Path | None, typer.Option("--tensorboard", help="Log the exact scores here.")
    ] = None,
    out: Annotated[Path, typer.Option(help="A folder, or the policy's .json file.")] = Path("results/train"),
    as_json: flags.Json = False,
) -> None:
    """Train one agent, score it exactly, and save its policy and its run.

    These agents train at length on a known link. Suite 2 ranks other, online learners under the same names.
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
