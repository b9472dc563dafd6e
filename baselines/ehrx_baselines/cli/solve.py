"""`ehrx solve`."""

from pathlib import Path

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import without_none
from ehrx_gym.link import describe

_MOST_RULE_LINES = 24


def solve(
    link_options: LinkOptions,
    min_throughput: float | None = flags.option(f"{flags.FLOOR} Default: 0."),
    drop_penalty: float | None = flags.option(
        "Find the highest reward at this drop penalty instead, where a slot's reward is decoded − "
        "penalty · dropped. It takes no floor. Default: find the least packet drop probability."
    ),
    method: str = flags.option(
        "The algorithm: lagrangian (policy iteration, which auto selects), or dinkelbach (the "
        "paper's sequence of linear programs, which also prints its iterations).",
        default="auto",
    ),
    out: Path | None = flags.option(
        "Save the policy in this .json file, or as policy.json in this folder. Default: no file."
    ),
    as_json: flags.Json = False,
) -> None:
    """Find the policy that drops the fewest packets, and certify that it is optimal.

    Minimises the packet drop probability (PDP) on the link that the flags describe, with a throughput of at
    least --min-throughput. Prints the policy's exact metrics, a lower bound on the PDP of any policy that
    meets the floor, and the policy as rules. It is certified if it reaches that bound. The command writes a
    file only with --out.

    Example: ehrx solve --min-throughput 0.38 --out best.json

    Example: ehrx solve --battery-capacity 30 --drop-penalty 5
    """
    from ehrx_baselines.studies import policies
    from ehrx_gym import optimal
    from ehrx_gym.readable import words

    link = link_options.build()
    if drop_penalty is not None and (
        min_throughput is not None or method.lower() not in ("auto", "lagrangian")
    ):
        raise ValueError(
            "--drop-penalty asks for the highest reward, not the least PDP; "
            "leave out --min-throughput and --method"
        )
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
        labels["penalty"] = "at which this policy has the highest reward"
    console.metrics(metrics, labels)
    if history:
        console.table(history, optimal.Iteration._fields)
    console.say(("" if history else "\n") + words.rules(best.policy, _MOST_RULE_LINES))
