"""`ehrx benchmark`."""

from pathlib import Path

from ehrx_agents import Task
from ehrx_baselines.benchmark.isolation import cores
from ehrx_baselines.benchmark.registry import SUITES
from ehrx_baselines.benchmark.suites import BLIND_SLOTS, SUITE_VERSION, TRIAL_SLOTS
from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import without_none

_TASK_HELP = " ".join(f"In suite {number}: {', '.join(each.tasks)}." for number, each in SUITES.items())
_AGENT_HELP = " ".join(f"In suite {number}: {', '.join(each.learners)}." for number, each in SUITES.items())


def benchmark(
    link_options: LinkOptions,
    suite: int = flags.option(
        "1: train at length on a known link. 2: learn on an unknown link, scored while learning. "
        "3: as 2, under a throughput floor. 4: learn on a model of which nothing is told, for general "
        "algorithms.",
        default=SUITE_VERSION,
        min=1,
        max=len(SUITES),
    ),
    tasks: list[str] | None = flags.option(
        "A task of suite 1, or a family of another suite. Repeat it, or list several with "
        f"commas. {_TASK_HELP} Default: all of the suite's.",
        "--task",
        "--tasks",
    ),
    agents: list[str] | None = flags.agents(
        f"{_AGENT_HELP} Default: all of the suite's, but in suite 4 without sb3's."
    ),
    seeds: int | None = flags.option(
        "How many seeds to run, counted from --seed. Default: 10, but 5 for the tasks of suite 1 "
        "that change the default link.",
        min=1,
        max=1000,
    ),
    seed: int = flags.option(
        "The first seed. Seeds 0 to 9 are those of the ranking, so tune from 1000.",
        default=0,
        min=0,
        max=2**31,
    ),
    slots: int | None = flags.option(
        "How many slots (environment steps) each run has. Default: the agent's own number in "
        f"suite 1, {TRIAL_SLOTS:,} in suites 2 and 3, and {BLIND_SLOTS:,} in suite 4."
    ),
    overrides: flags.Overrides = None,
    drop_penalty: float | None = flags.option(
        f"{flags.PENALTY} It is for the custom task, in suite 1 or 2. Default: 5."
    ),
    min_throughput: float | None = flags.option(
        f"{flags.FLOOR} It is for the custom task, in suite 1 or 3. Suite 3 needs one that the "
        "myopic policy meets and that the optimum without a floor misses. Default: no floor."
    ),
    workers: flags.Workers = None,
    scheduler: str | None = flags.option(
        "Run on the Dask cluster at this address, as in tcp://HOST:8786. It needs the dask extra, "
        "and the workers need ehrx-gym and your agent's code. Default: run on this machine."
    ),
    out: Path | None = flags.option(
        "The folder for the runs and the report. It is refused if it holds the same agent with "
        "other settings or code. Default: results/benchmark for suite 1, and results/suiteN for suite N."
    ),
    as_json: flags.Json = False,
) -> None:
    """Run agents on the tasks and seeds of a benchmark suite, and write a report.

    Prints the scores, and writes report.html, CSV files and each finished run in the folder --out. The same
    command resumes after a stop, and retries the runs that failed. It first repeats one stored run of each of
    your agents, to check that it is unchanged. Link flags, --drop-penalty or --min-throughput define a task
    named custom, which runs alone unless --task names others.

    Suites 2 to 4 rank your agents among the published scores of the built-in learners. Those learn online,
    and are not the algorithms of the same names in ehrx train. Your own function is called as
    function(trial, seed) and returns agent(obs, mask); in suite 1, function(task, seed) returns a Policy.

    Example: ehrx benchmark --suite 2 --agent mine.py:learn

    Example: ehrx benchmark --task default --agent q-learning --seeds 3
    """
    from ehrx_baselines import run_benchmark
    from ehrx_baselines.benchmark.folder import Folder

    chosen: list[str | Task] = [name for name in flags.names(tasks) if name.lower() != "custom"]
    problem = without_none(drop_penalty=drop_penalty, min_throughput=min_throughput)
    if len(chosen) < len(flags.names(tasks)) or link_options.given or problem:
        chosen.append(Task(link_options.build(), **problem))
    out = out or SUITES[suite].folder
    report = run_benchmark(
        flags.names(agents) or None,
        suite=suite,
        tasks=chosen or None,
        seeds=seeds,
        seed=seed,
        slots=slots,
        settings=flags.overrides(overrides),
        workers=workers or cores(),
        scheduler=scheduler,
        out=out,
    )
    if as_json:
        failures = [
            {key: each for key, each in row.items() if key != "traceback"}
            | {"file": str(Folder(out, report.suite).traceback_file(row))}
            for row in report.failed
        ]
        console.print_json({"suite": suite, **report.results.tables, "failures": failures})
    else:
        console.show(report.results.parts)
    if report.finished:
        console.remark(f"wrote {out / 'report.html'} and its CSV files")
    if report.failed:
        raise ValueError(
            f"{len(report.failed)} of {report.planned} runs failed; "
            "the rest are kept, and the same command retries"
        )
