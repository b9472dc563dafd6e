"""A stored or a built-in policy: finding it, scoring it, and writing it for other programs."""

import json
from dataclasses import replace
from pathlib import Path

import ehrx_gym
from ehrx_agents import Task
from ehrx_baselines import outputs
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import Row, Scorer, scorer_of
from ehrx_baselines.studies import device_files
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import without_none
from ehrx_gym import Evaluation, Policy, optimal
from ehrx_gym.base import checks, files
from ehrx_gym.policy import require_made_for
from ehrx_gym.readable import header, sensors

_PRISM = (".prism", ".nm", ".pm")
_BUILT_IN = {
    "myopic": lambda task: ehrx_gym.myopic(task.link),
    "random": lambda task: ehrx_gym.uniform(task.link),
    "thresholds": lambda task: ehrx_gym.thresholds(task.link, task.drop_penalty, task.min_throughput),
    "optimal": lambda task: scorer_of(task).optimum.policy,
}


def find(source: str, link_options: LinkOptions, problem: Row) -> tuple[Policy, str]:
    """The policy that `source` names, and what to call it. `problem` has the penalty or floor, if given."""
    name = _built_in(source)
    if problem and name not in ("optimal", "thresholds"):
        raise ValueError(
            "--drop-penalty and --min-throughput apply only to optimal and thresholds; leave them out"
        )
    if name is None:
        return _stored(source, link_options), Path(source).name
    task = Task(link_options.build(), **problem)
    if name in ("myopic", "random"):
        aim = ""
    elif task.min_throughput is None:
        aim = f" at penalty {task.drop_penalty:g}"
    else:
        aim = f" under the floor {task.min_throughput:g}"
    return _BUILT_IN[name](task), name + aim


def evaluate(source: str, link_options: LinkOptions, problem: Row) -> tuple[Row, Scorer]:
    """The policy's scores, and their scorer. Without a `problem`, a file is scored on its own."""
    name = _built_in(source)
    stored = None if name else _stored(source, link_options)
    link = stored.link if stored else link_options.build()
    task = Task(link, **(problem or (_made_for(source) if stored else {})))
    try:
        scorer = scorer_of(task)
    except optimal.InfeasibleError:
        if problem:
            raise
        scorer = scorer_of(task := Task(link))  # a trace's fit may not reach the floor that it was solved for
    result = ehrx_gym.evaluate(stored or _BUILT_IN[str(name)](task))
    return scorer.score_in_full(result.throughput, result.drop_rate) | energy(result), scorer


def energy(result: Evaluation) -> Row:
    """Where a policy's energy goes."""
    return {
        key: getattr(result, key) for key in ("ack_rate", "energy_spent", "energy_overflow", "mean_battery")
    }


def export(
    source: str | None,
    link_options: LinkOptions,
    problem: Row,
    device: Path | None,
    out: Path,
    prefix: str | None = None,
) -> Evaluation | None:
    """Write the file `out`, in the format of its suffix. Return a header's metrics, after rounding."""
    wanted = "a C header (.h), a table (.csv) or a PRISM model (.prism)"
    kind, rounded = outputs.prepare_kind(out, (".h", ".csv", *_PRISM), wanted), None
    if device and kind != ".h":
        raise ValueError("--device adds conversions to a C header; leave it out, or give --out a .h file")
    if prefix is not None and kind != ".h":
        raise ValueError("--prefix is for the names in a C header; leave it out, or give --out a .h file")
    if source is None or Path(source).suffix.lower() == ".toml":
        if kind not in _PRISM:
            raise ValueError(f"a {kind} file holds a policy; name one, such as the file of ehrx solve --out")
        if source and link_options.link:
            raise ValueError("two link files are given; leave out --link")
        text = ehrx_gym.export.prism(link_options.build(source))
    else:
        if device and not link_options.link and _built_in(source) and device_files.recorded(device):
            link_options = replace(link_options, link=device)
        policy, name = find(source, link_options, problem)
        if kind == ".h":
            text, rounded = _header(policy, name, device, header.PREFIX if prefix is None else prefix)
        else:
            text = ehrx_gym.export.prism(policy.link) if kind in _PRISM else ehrx_gym.export.csv_table(policy)
    outputs.write(out, text, named=True)
    return rounded


def _header(policy: Policy, name: str, device_file: Path | None, prefix: str) -> tuple[str, Evaluation]:
    about, extras = f"From {name}, on the link: {link_line(policy.link)}.", []
    if device_file:
        device = device_files.for_link(device_file, policy.link)
        about += f" For the device in {device_file.name}, with slots of {device.slot * 1e3:.6g} ms."
        extras = [sensors.quanta(device.quantum, device.capacitor, device.voltage)]
        extras += [sensors.regime(device.edges)] if device.edges else []
    return header.write(policy, [about], extras, prefix)


def _built_in(source: str) -> str | None:
    """The built-in policy that `source` names. A file comes first, except for three names in lower case."""
    if source not in ("myopic", "random", "optimal") and Path(source).is_file():
        return None
    return checks.spelled_as(source, _BUILT_IN)


def _stored(path: str, link_options: LinkOptions) -> Policy:
    policy = Policy.load(path)
    require_made_for(link_options.build(policy.link), policy, path)
    return policy


def _made_for(path: str) -> Row:
    """The penalty and the floor that a policy file records, if it does."""
    settings = files.lower_keys(json.loads(files.read_text(path))).get("settings")
    recorded = settings if isinstance(settings, dict) else {}
    return without_none(**{key: recorded.get(key) for key in ("drop_penalty", "min_throughput")})
