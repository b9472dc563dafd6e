"""`ehrx compare`."""

from pathlib import Path

from ehrx_agents import AGENTS
from ehrx_baselines import outputs
from ehrx_baselines.benchmark.isolation import cores
from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import TraceOptions

_AGENT_HELP = (
    f"The names are {', '.join(AGENTS)}, and none to train no agent. "
    "Default: ppo and dqn, or ppo-lagrangian under a floor."
)


def compare(
    link_options: LinkOptions,
    trace_options: TraceOptions,
    agents: list[str] | None = flags.agents(_AGENT_HELP),
    drop_penalty: flags.Penalty = 5.0,
    min_throughput: flags.Floor = None,
    seed: flags.Seed = 0,
    seeds: int = flags.option(
        "How many seeds each agent trains with, counted from --seed.", default=1, min=1, max=1000
    ),
    slots: flags.Slots = None,
    overrides: flags.Overrides = None,
    workers: flags.Workers = None,
    trace: Path | None = flags.listed(
        "A file of measured readings. The harvest is fitted to its first part, and the policies are "
        "replayed on the rest. Default: no trace."
    ),
    fit_share: float | None = flags.listed(
        "The share of the trace that is fitted, between 0 and 1. Default: 0.5."
    ),
    warm_up: flags.WarmUp = False,
    out: flags.FigureOut = Path("results/compare"),
    as_json: flags.Json = False,
) -> None:
    """Train agents on one link, and compare them with the optimal and the simple policies.

    Prints the exact scores of each agent and of the optimal, myopic, random and best threshold policies.
    With --trace the scores come from a simulated replay, beside the myopic policy, the optima for an
    independent and for a Markov harvest, and thresholds that are tuned on the fitted part. Writes
    results.csv, results.json, compare.png and every policy in the folder --out. The agents are those of ehrx
    train, and not suite 2's online learners of the same names.

    Example: ehrx compare --agent q-learning,model-based --slots 100000

    Example: ehrx compare --trace sun.csv --column ghi --min-throughput 0.25
    """
    from ehrx_baselines import compare

    names = flags.names(agents)
    result = compare(
        link_options,
        [name for name in names if name.lower() != "none"] if names else None,
        drop_penalty=drop_penalty,
        min_throughput=min_throughput,
        seeds=seeds,
        seed=seed,
        slots=slots,
        settings=flags.overrides(overrides),
        workers=workers or cores(),
        trace=trace,
        trace_options=trace_options,
        fit_share=fit_share,
        warm_up=warm_up,
        out=out,
    )
    if as_json:
        console.print_json(result.document)
    else:
        console.say(repr(result))
    place = outputs.destination(out, "compare")
    console.remark(place.wrote("the results and the policies"))
    if result.failed:
        raise ValueError(
            "; ".join(f"{row['policy']}, seed {row['seed']} failed: {row['error']}" for row in result.failed)
            + f"; each traceback is in {place.folder / 'failures'}"
        )
