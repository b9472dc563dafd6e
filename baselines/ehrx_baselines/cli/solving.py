"""`ehrx solve` and `ehrx evaluate`."""

import json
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
from ehrx_gym import Evaluation, Policy, files, optimal
from ehrx_gym.link import describe
from ehrx_gym.policy import require_made_for
from ehrx_gym.readable import words

_MOST_RULE_LINES = 24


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
        problem = (
            {"min_throughput": min_throughput or 0.0}
            if drop_penalty is None
            else {"drop_penalty": drop_penalty}
        )
        outputs.write_policy(target, best.policy, target == out, **problem, method=best.method)
        console.remark(f"wrote {target}")
    evidence = {
        key: getattr(best, key) for key in ("lower_bound", "certified", "penalty", "reward", "method")
    }
    figures = {"pdp": best.pdp, "throughput": best.throughput, **evidence, **_energy(best.evaluation)}
    history = [step._asdict() for step in best.history]
    if as_json:
        console.print_json(figures | {"history": history, "link": describe(link)})
        return
    console.note(link_line(link))
    labels = {"reward": f"at penalty {best.penalty:.4g}"}
    if drop_penalty is None:
        labels["penalty"] = "at which this policy also earns most"
    console.figures(figures, labels)
    if history:
        console.table(history, optimal.Iteration._fields)
    console.say("\n" * (not history) + words.rules(best.policy, _MOST_RULE_LINES))


@flags.with_groups
def evaluate(
    link_flags: LinkFlags,
    policy: Annotated[
        str, typer.Argument(help="A policy file, or myopic, random, thresholds or optimal.")
    ] = "myopic",
    drop_penalty: Annotated[
        float | None, typer.Option(help="The penalty of a drop in the reward (5).")
    ] = None,
    min_throughput: flags.Floor = None,
    as_json: flags.Json = False,
) -> None:
    """Score a policy exactly. A file brings its own link, which any link flags must match.

    A file that ehrx wrote is scored on the problem that it was made for, unless flags give another.
    """
    built_in = policy in ("myopic", "random", "optimal") or (
        policy == "thresholds" and not Path(policy).is_file()
    )
    stored = None if built_in else Policy.load(policy)
    link = link_flags.build(stored.link if stored else None)
    if stored is not None:
        require_made_for(link, stored, policy)
    problem = flags.without_none(drop_penalty=drop_penalty, min_throughput=min_throughput)
    try:
        scale = yardstick(Task(link, **(problem or (_made_for(policy) if stored else {}))))
    except optimal.InfeasibleError:
        if problem:
            raise
        scale = yardstick(Task(link))  # a trace's fit may not reach the floor that its policies aimed for
    result = ehrx_gym.evaluate(
        stored
        or scale.references.get(policy)
        or ehrx_gym.thresholds(link, scale.task.drop_penalty, min_throughput)
    )
    figures = scale.score_rates(result.throughput, result.drop_rate)
    figures |= {"gap_closed": scale.gap_closed(figures["regret"])} | _energy(result)
    floor = scale.task.min_throughput
    if as_json:
        console.print_json(
            {"policy": policy, **figures, **scale.penalties, "min_throughput": floor, "link": describe(link)}
        )
        return
    console.note(f"{policy} on {link_line(link)}")
    labels = dict.fromkeys(("regret", "gap_closed"), f"at penalty {scale.optimum.penalty:.4g}")
    if floor is not None:
        labels = {key: f"{text}, the price of the floor" for key, text in labels.items()}
        labels |= dict.fromkeys(("shortfall", "pdp_ratio"), f"under the floor {floor:g}")
    console.figures(figures, labels | {"reward": f"at penalty {scale.task.drop_penalty:g}"})


def _made_for(path: str) -> Row:
    """The penalty and the floor that a policy file records, if it does."""
    settings = files.lower_keys(json.loads(files.read_text(path))).get("settings")
    recorded = settings if isinstance(settings, dict) else {}
    return flags.without_none(**{key: recorded.get(key) for key in ("drop_penalty", "min_throughput")})


def _energy(result: Evaluation) -> Row:
    return {
        key: getattr(result, key) for key in ("ack_rate", "energy_spent", "energy_overflow", "mean_battery")
    }
