"""`ehrx solve`."""

from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import without_none
from ehrx_gym.link import describe

_MOST_RULE_LINES = 24


def solve(
    link_options: LinkOptions,
    min_throughput: Annotated[float | None, typer.Option(help="The throughput floor; 0 if left out.")] = None,
    drop_penalty: Annotated[
        float | None, typer.Option(help="Maximise the reward at this penalty instead.")
    ] = None,
    method: Annotated[str, typer.Option(help="auto, lagrangian, or the paper's dinkelbach.")] = "auto",
    out: Annotated[Path | None, typer.Option(help="Save the policy: a .json file, or a folder.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Find the policy of least packet drop probability, with its certificate."""
    from ehrx_baselines.studies import policies
    from ehrx_gym import optimal
    from ehrx_gym.readable import words

    link = link_options.build()
    if drop_penalty is not None and (
        min_throughput is not None or method.lower() not in ("auto", "lagrangian")
    ):
        raise ValueError("--drop-penalty poses another problem; leave out --min-throughput and --method")
    target = out and outputs.prepare_file(out, "policy.json")
    problem = without_none(drop_penalty=drop_penalty) or {"min_throughput": min_throughput or 0.0}
    try:
        if drop_penalty is None:
            best = optimal.solve(link, method=method, **problem)
        else:
            best = optimal.best_reward(link, drop_penalty)
    except optimal.NumericalError as error:
        raise ValueError(str(error)) from None
    if target:
        outputs.write_policy(target, best.policy, target == out, **problem, method=best.method)
        console.remark(f"wrote {target}")
    keys = ("pdp", "throughput", "lower_bound", "certified", "penalty", "reward", "method")
    metrics = {key: getattr(best, key) for key in keys} | policies.energy(best.evaluation)
    history = [step._asdict() for step in best.history]
    if as_json:
        console.print_json(metrics | {"history": history, "link": describe(link)})
        return
    console.note(link_line(link))
    labels = {"reward": f"at penalty {best.penalty:.4g}"}
    if drop_penalty is None:
        labels["penalty"] = "at which this policy also earns most"
    console.metrics(metrics, labels)
    if history:
        console.table(history, optimal.Iteration._fields)
    console.say(("" if history else "\n") + words.rules(best.policy, _MOST_RULE_LINES))
