"""`ehrx solve` and `ehrx evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

import ehrx_gym
from ehrx_agents import Task
from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import Row, yardstick
from ehrx_gym import Evaluation, Policy, optimal
from ehrx_gym.link import describe
from ehrx_gym.policy import require_made_for


@flags.with_groups
def solve(
    link_flags: LinkFlags,
    min_throughput: Annotated[float | None, typer.Option(help="The throughput floor; 0 if left out.")] = None,
    drop_penalty: Annotated[
        float | None, typer.Option(help="Maximise the reward at this penalty instead.")
    ] = None,
    method: Annotated[str, typer.Option(help="auto, lagrangian, or the paper's dinkelbach.")] = "auto",
    out: Annotated[Path | None, typer.Option(help="Save the policy: a .json file, or a folder.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Find the policy of least packet drop probability, with its certificate."""
    link = link_flags.build()
    if drop_penalty is not None and (min_throughput is not None or method not in ("auto", "lagrangian")):
        raise ValueError("--drop-penalty poses another problem; leave out --min-throughput and --method")
    target = out and outputs.prepare_file(out, "policy.json")
    try:
        with console.progress() as progress:
            progress.add_task("solving", total=None)
            if drop_penalty is None:
                best = optimal.solve(link, min_throughput or 0.0, method)
            else:
                best = optimal.best_reward(link, drop_penalty)
    except optimal.NumericalError as error:
        raise ValueError(str(error)) from None
    if target:
        best.policy.save(target)
        console.remark(f"wrote {target}")
    evidence = {
        key: getattr(best, key) for key in ("lower_bound", "certified", "penalty", "reward", "method")
    }
    figures = {"pdp": best.pdp, "throughput": best.throughput, **evidence, **_energy(best.evaluation)}
    history = [step._asdict() for step in best.history]
    if as_json:
        console.print_json(figures | {"history": history, "link": describe(link)})
        return
    console.say(link_line(link))
    console.figures(figures)
    if history:
        console.table(history, optimal.Iteration._fields)


@flags.with_groups
def evaluate(
    link_flags: LinkFlags,
    policy: Annotated[str, typer.Argument(help="A policy file, or myopic, random or optimal.")] = "myopic",
    drop_penalty: flags.Penalty = 5.0,
    min_throughput: flags.Floor = None,
    as_json: flags.Json = False,
) -> None:
    """Score a policy exactly. A file brings its own link, which any link flags must match."""
    stored = None if policy in ("myopic", "random", "optimal") else Policy.load(policy)
    link = link_flags.build(stored.link if stored else None)
    if stored is not None:
        require_made_for(link, stored, policy)
    scale = yardstick(Task(link, drop_penalty, min_throughput))
    result = ehrx_gym.evaluate(stored or scale.references[policy])
    figures = scale.score_rates(result.throughput, result.drop_rate) | _energy(result)
    if as_json:
        console.print_json({"policy": policy, **figures, "link": describe(link)})
        return
    console.say(f"{policy} on {link_line(link)}")
    console.figures(figures)


def _energy(result: Evaluation) -> Row:
    return {
        key: getattr(result, key) for key in ("ack_rate", "energy_spent", "energy_overflow", "mean_battery")
    }
