"""`ehrx show` and `ehrx export`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import ehrx_gym
from ehrx_agents import Task
from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.cli.link_flags import LinkFlags, load
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import yardstick
from ehrx_baselines.studies import device_files
from ehrx_gym import Policy
from ehrx_gym.policy import require_made_for
from ehrx_gym.readable import chart, header, sensors, words

_MOST_LINES = 40
_FIGURES = (".png", ".pdf")
_PRISM = (".prism", ".nm", ".pm")
_NAMED = ("myopic", "random", "thresholds", "optimal")
_SOURCES = "A policy file, or myopic, random, thresholds or optimal."
_Penalty = Annotated[float | None, typer.Option(help="The penalty of optimal or thresholds (5).")]


@flags.with_groups
def show(
    link_flags: LinkFlags,
    policy: Annotated[str, typer.Argument(help=_SOURCES)],
    out: Annotated[Path | None, typer.Option(help="Also draw the map: a .png or .pdf file.")] = None,
    in_full: Annotated[bool, typer.Option("--all", help="Print every row and rule, however many.")] = False,
    drop_penalty: _Penalty = None,
    min_throughput: flags.Floor = None,
) -> None:
    """Show a policy as a map of its states, and as rules in words."""
    if out:
        _prepare(out, _FIGURES, "a .png or .pdf file")
    shown, name = _policy(policy, link_flags, drop_penalty, min_throughput)
    title, most = f"{name} on {link_line(shown.link)}", None if in_full else _MOST_LINES
    console.note(title)
    console.say(f"\n{chart.text(shown, most)}\n\n{words.rules(shown, most)}")
    if out:
        from ehrx_baselines.plots import maps, style

        made_by = outputs.made_by(shown.link, policy=name)
        style.save(maps.of_policy(shown, title), out, named=True, made_by=made_by)
        console.remark(f"wrote {out}")


@flags.with_groups
def export(
    link_flags: LinkFlags,
    out: Annotated[Path, typer.Option(help="A C header (.h), a table (.csv), or the link (.prism).")],
    policy: Annotated[str | None, typer.Argument(help=f"{_SOURCES} For PRISM, also a link file.")] = None,
    device: Annotated[
        Path | None, typer.Option(help="The device file, or its link: the header then converts measurements.")
    ] = None,
    drop_penalty: _Penalty = None,
    min_throughput: flags.Floor = None,
) -> None:
    """Write a policy as a C99 header or CSV, or a link as PRISM."""
    kind = _prepare(out, (".h", ".csv", *_PRISM), "a C header (.h), a table (.csv) or a PRISM model (.prism)")
    if device and kind != ".h":
        raise ValueError("--device adds conversions to a C header; leave it out, or give --out a .h file")
    link_file = policy is not None and Path(policy).suffix.lower() == ".toml"
    if policy is None or link_file:
        if kind not in _PRISM:
            raise ValueError(f"a {kind} file holds a policy; name one, such as the file of ehrx solve --out")
        if link_file and link_flags.link:
            raise ValueError("two link files are given; leave out --link")
        text = ehrx_gym.export.prism(link_flags.build(load(Path(policy)) if policy else None))
    else:
        if device and not link_flags.link and not _is_stored(policy) and device_files.recorded(device):
            link_flags = replace(link_flags, link=device)
        chosen, name = _policy(policy, link_flags, drop_penalty, min_throughput)
        if kind == ".h":
            text = _header(chosen, name, device)
        else:
            text = ehrx_gym.export.prism(chosen.link) if kind in _PRISM else ehrx_gym.export.csv_table(chosen)
    outputs.write(out, text, named=True)
    console.remark(f"wrote {out}")


def _header(policy: Policy, name: str, device_file: Path | None) -> str:
    about, extras = f"From {name}, on the link: {link_line(policy.link)}.", []
    if device_file:
        device = device_files.for_link(device_file, policy.link)
        about += f" For the device in {device_file.name}, with slots of {device.slot * 1e3:.6g} ms."
        extras = [sensors.quanta(device.quantum, device.capacitor, device.voltage)]
        extras += [sensors.regime(device.edges)] if device.edges else []
    text, figures = header.write(policy, [about], extras)
    console.figures(
        {"pdp": figures.pdp, "throughput": figures.throughput},
        dict.fromkeys(("pdp", "throughput"), "with the chances rounded to 1/65536"),
    )
    return text


def _prepare(out: Path, suffixes: tuple[str, ...], wanted: str) -> str:
    """The suffix of `out`, once it is known to be one of `suffixes` and a place that can be written."""
    if (suffix := out.suffix.lower()) not in suffixes:
        raise ValueError(f"--out must name {wanted}, got {out}")
    outputs.prepare_file(out, f"policy{suffix}")
    return suffix


def _is_stored(source: str) -> bool:
    return source not in _NAMED or (source == "thresholds" and Path(source).is_file())


def _policy(
    source: str, link_flags: LinkFlags, penalty: float | None, floor: float | None
) -> tuple[Policy, str]:
    """The policy that `source` names, as `ehrx evaluate` takes it, and what to call it."""
    problem = flags.without_none(drop_penalty=penalty, min_throughput=floor)
    stored = _is_stored(source)
    if problem and (stored or source in ("myopic", "random")):
        raise ValueError("--drop-penalty and --min-throughput choose optimal or thresholds; leave them out")
    if stored:
        policy = Policy.load(source)
        require_made_for(link_flags.build(policy.link), policy, source)
        return policy, Path(source).name
    task = Task(link_flags.build(), **problem)
    if source in ("myopic", "random"):
        return (ehrx_gym.myopic if source == "myopic" else ehrx_gym.uniform)(task.link), source
    name = source + (f" at penalty {task.drop_penalty:g}" if floor is None else f" under the floor {floor:g}")
    if source == "optimal":
        return yardstick(task).optimum.policy, name
    return ehrx_gym.thresholds(task.link, task.drop_penalty, floor), name
