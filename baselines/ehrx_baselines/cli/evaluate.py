"""`ehrx evaluate`."""

from ehrx_baselines import formatting
from ehrx_baselines.cli import console, flags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import without_none
from ehrx_gym.link import describe


def evaluate(
    link_options: LinkOptions,
    policy: flags.PolicySource = "myopic",
    drop_penalty: float | None = flags.option(
        f"{flags.PENALTY} Default: the one that the policy file records, or 5."
    ),
    min_throughput: float | None = flags.option(
        f"{flags.FLOOR} The policy is then scored against the least packet drop probability (PDP) "
        "at this throughput or more. Default: the one that the policy file records, or no floor."
    ),
    as_json: flags.Json = False,
) -> None:
    """Score a policy exactly, without simulation.

    Prints the policy's packet drop probability (PDP), throughput, reward, regret, gap closed and use of
    energy, and writes nothing. A policy file holds its own link, which any link flags must match. It is
    scored at the drop penalty and the floor that it records, unless a flag gives either.

    Example: ehrx evaluate myopic --harvest-rate 0.4

    Example: ehrx evaluate best.json
    """
    from ehrx_baselines.studies import policies

    problem = without_none(drop_penalty=drop_penalty, min_throughput=min_throughput)
    metrics, scorer = policies.evaluate(policy, link_options, problem)
    link, floor = scorer.link, scorer.min_throughput
    if as_json:
        console.print_json(
            {"policy": policy, **metrics, **scorer.penalties, "min_throughput": floor, "link": describe(link)}
        )
        return
    console.note(f"{policy} on {link_line(link)}")
    labels = dict.fromkeys(("regret", "gap_closed"), f"at penalty {scorer.optimum.penalty:.4g}")
    if floor is not None:
        labels = {key: f"{text}, which matches the floor" for key, text in labels.items()}
        labels |= dict.fromkeys(("shortfall", "pdp_ratio"), f"under the floor {floor:g}")
    if formatting.misses_the_floor(metrics):
        labels |= dict.fromkeys(("pdp", "regret", "gap_closed", "pdp_ratio"), f"misses the floor {floor:g}")
        metrics["pdp_ratio"] = None
    console.metrics(metrics, labels | {"reward": f"at penalty {scorer.drop_penalty:g}"})
