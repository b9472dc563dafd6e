"""`ehrx device`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, device_flags, fitting, flags, tables
from ehrx_baselines.cli.device_flags import LightFlags, Reading
from ehrx_baselines.cli.link_flags import RadioFlags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.studies import device_files
from ehrx_baselines.studies.device import Device, Light, digest
from ehrx_baselines.studies.units import written
from ehrx_gym import Link
from ehrx_gym.harvest import Harvest
from ehrx_gym.link import as_toml


@flags.with_groups
def device(
    file: Annotated[
        Path, typer.Argument(help="A TOML device file, or a link file that this wrote.", show_default=False)
    ],
    light_flags: LightFlags,
    link_flags: RadioFlags,
    trace: Annotated[Path | None, typer.Option(help="Fit the harvest to these readings.")] = None,
    capacitor: Annotated[str | None, typer.Option(help="In place of the file's, as in 2.2mF.")] = None,
    out: fitting.LinkOut = None,
    as_json: flags.Json = False,
) -> None:
    """Turn a datasheet's quantities into a link file, and show each rounding."""
    made, stored = device_files.load(file), Link.load(file) if device_files.recorded(file) else None
    if capacitor is not None:
        made = device_files.with_capacitor(made, capacitor)
    made, harvest, reading = _with_harvest(made, stored, trace, light_flags)
    link = made.link(link_flags.build(stored), harvest)
    target = outputs.prepare_file(out or Path("link.toml"), "link.toml")
    for source in filter(None, (trace, None if stored else file)):
        if target.exists() and target.samefile(source):
            raise ValueError(f"the link would overwrite {source}; choose another --out")
    _write(target, made, link, named=target == out)
    if as_json:
        result = {
            "quantum_joules": made.quantum,
            "roundings": made.roundings(),
            "slots_per_reading": made.light and made.light.slots_per_reading,
            "edges": made.edges,
            "file": str(target),
        }
        record = outputs.made_by(link, device=file, trace=trace, capacitor_farads=made.capacitor)
        console.print_json(result | record)
    else:
        if trace and reading:
            account = fitting.account(trace, reading.trace, reading.flags.get("missing", "raise"))
            for line in account.splitlines():
                console.note(line)
        _print(made, link, reading)
    if link.battery_capacity < link.sample_cost + link.decode_cost:
        console.remark("warning: the capacitor cannot hold one sample and decode, so every packet is lost")
    if made.mean_power <= made.sleep:
        console.remark("warning: the mean harvest does not cover the sleep power, so the battery runs down")
    console.remark(f"wrote {target}")


def _with_harvest(
    made: Device, stored: Link | None, trace: Path | None, light_flags: LightFlags
) -> tuple[Device, Harvest | None, Reading | None]:
    """The harvest is fitted to `trace`, or kept from the `stored` link, or else steady, which is None."""
    given = device_flags.given_with(trace, light_flags)
    if trace is None:
        if made.light and stored and made.light.digest == digest(stored.harvest):
            return made, stored.harvest, None
        if made.light or made.harvest is None:
            raise ValueError(
                'a harvester needs its readings; add --trace, or give a steady harvest = "46 uW"'
            )
        return made, None, None
    if made.harvester is None:
        raise ValueError(
            '--trace needs the power for each unit of a reading; add a line such as harvester = "0.23 uW"'
        )
    reading = device_flags.read(made, trace, given)
    values = reading.trace.values
    fit = made.fit(values, reading.flags.get("regimes", 4), reading.slots_per_reading)
    light = Light(
        str(trace), reading.flags, fit.slots_per_reading, float(values.mean()), fit.edges, digest(fit.harvest)
    )
    return replace(made, light=light), fit.harvest, reading


def _write(target: Path, made: Device, link: Link, named: bool) -> None:
    with suppress(OSError, ValueError):
        if (before := device_files.recorded(target)) and before.quantum != made.quantum:
            console.remark(
                f"warning: {target} had a quantum of {written(before.quantum, 'J')}; battery sizes and "
                "policies that were found with it do not carry over"
            )
    outputs.write(target, device_files.heading(made) + as_toml(link), named)


def _print(made: Device, link: Link, reading: Reading | None) -> None:
    why = ", finer than the costs need because the capacitor is small" * made.quantum_follows_capacitor
    console.note(
        f"One quantum is {written(made.quantum, 'J')}{why}. Costs are rounded up, and the battery of "
        f"{written(made.capacitor, 'F')} down. "
        f"Sleep and harvest are means for a slot of {written(made.slot, 's')}."
    )
    rows = made.roundings()
    columns = {
        "quantity": [row["quantity"] for row in rows],
        "given": [written(row["joules"], "J") for row in rows],
        "quanta": [f"{row['quanta']:.7g}" for row in rows],
        "rounded": [written(row["rounded_joules"], "J") for row in rows],
        "error": [f"{row['error']:+.2%}" if row["error"] else "0" for row in rows],
    }
    laid_out = [tables.Column(name, cells, words=name == "quantity") for name, cells in columns.items()]
    console.say("\n".join(tables.lines(laid_out, labels=1)))
    if made.light:
        count, step = made.light.slots_per_reading, reading and reading.trace.step
        error = round(count * made.slot / step - 1, 4) if step else 0
        edges = ", ".join(f"{edge:.4g}" for edge in made.edges)
        console.note(
            f"A reading lasts {count:,} slot(s){f' ({error:+.2%} of its time)' * bool(error)}."
            + f" New regimes begin at readings of {edges}." * bool(edges)
        )
    console.note(link_line(link))
