"""`ehrx size`."""

from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import RadioOptions
from ehrx_baselines.studies.trace_options import LightOptions


def size(
    device: Annotated[
        Path,
        typer.Argument(
            help="A TOML device file, which needs no capacitor, or a link file that ehrx device wrote.",
            show_default=False,
        ),
    ],
    light_options: LightOptions,
    link_options: RadioOptions,
    trace: Path = flags.option(
        "A file of measured readings, such as lux. The device file's harvester gives the power for each unit "
        "of a reading.",
        default=...,
        show_default=False,
    ),
    max_pdp: float = flags.option(
        "The highest packet drop probability (PDP) that will do.", default=..., show_default=False
    ),
    min_throughput: float | None = flags.option(f"{flags.FLOOR} Default: no floor."),
    leakage: str | None = flags.option(
        "The capacitor's leakage current for each farad, as in 2uA/F. It is charged at the highest voltage. "
        "Default: none."
    ),
    seed: flags.Seed = 0,
    out: flags.FigureOut = Path("results/size"),
    as_json: flags.Json = False,
) -> None:
    """Find the least capacitor for a device on a log of its light.

    Replays the log, as if it repeated, under a rule of voltage thresholds that is tuned for each capacitor.
    Prints the least capacitor that meets --max-pdp, and its rule. If none does, it says whether the channel
    or the harvester is the cause. Writes size.csv, size.json and a plot in size.png, in the folder --out.
    No regimes are fitted, so --regimes plays no part.

    Example: ehrx size sensor.toml --trace light.csv --max-pdp 0.01 --snr-db 3

    Example: ehrx size a.toml --trace a.csv --max-pdp 0.05 --leakage 2uA/F
    """
    from ehrx_baselines import size

    result = size(
        device,
        trace,
        max_pdp,
        min_throughput,
        leakage=leakage,
        link=link_options,
        trace_options=light_options,
        seed=seed,
        out=out,
    )
    if as_json:
        console.print_json(result.document)
    else:
        console.say(repr(result))
    console.remark(outputs.destination(out, "size").wrote())
