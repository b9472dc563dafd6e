"""`ehrx device`."""

from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines import outputs, tables
from ehrx_baselines.cli import console, flags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.studies import device_links
from ehrx_baselines.studies.link_options import RadioOptions
from ehrx_baselines.studies.trace_options import LightOptions
from ehrx_baselines.units import written
from ehrx_baselines.wording import counted


def device(
    file: Annotated[
        Path,
        typer.Argument(
            help="A TOML device file, or a link file that ehrx device wrote earlier.", show_default=False
        ),
    ],
    light_options: LightOptions,
    link_options: RadioOptions,
    trace: Path | None = flags.option(
        "A file of measured readings, such as lux, to fit the harvest to. The device file's "
        "harvester gives the power for each unit of a reading. Default: the file's own harvest."
    ),
    capacitor: str | None = flags.option(
        "The capacitance, with its unit, as in 2.2mF. Default: the one in the file."
    ),
    out: flags.LinkOut = None,
    as_json: flags.Json = False,
) -> None:
    """Turn the quantities of a datasheet into a link file.

    Reads a device file, which gives the length of a slot, the energy costs, the capacitor and the harvest in
    physical units. Chooses the energy of one quantum, prints how each quantity is rounded to quanta, and
    writes the link file. Flags give what a datasheet does not: the protocol, the attempts and the channel.

    Example: ehrx device sensor.toml --trace light.csv --snr-db 3

    Example: ehrx device link.toml --capacitor 2.2mF --out sized.toml
    """
    result = device_links.make(file, link_options, capacitor, trace, light_options, out)
    made = result.device
    if as_json:
        facts = {
            "quantum_joules": made.quantum,
            "roundings": made.roundings(),
            "slots_per_reading": made.light and made.light.slots_per_reading,
            "edges": made.edges,
            "file": str(result.file),
        }
        record = outputs.made_by(result.link, device=file, trace=trace, capacitor_farads=made.capacitor)
        console.print_json(facts | record)
    else:
        _print(result)
    console.remark(f"wrote {result.file}")


def _print(result: device_links.DeviceLink) -> None:
    made, reading = result.device, result.reading
    for line in reading.description().splitlines() if reading else ():
        console.note(line)
    why = (
        ", finer than the costs need because the capacitor is small" if made.quantum_follows_capacitor else ""
    )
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
            f"A reading lasts {counted(count, 'slot')}{f' ({error:+.2%} of its time)' if error else ''}."
            + (f" New regimes begin at readings of {edges}." if edges else "")
        )
    console.note(link_line(result.link))
