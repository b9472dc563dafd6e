"""`ehrx export`."""

from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import without_none


def export(
    link_options: LinkOptions,
    out: Annotated[
        Path,
        typer.Option(
            help="The file to write. Its suffix chooses a C header (.h), a table of each state's action "
            "probabilities (.csv), or the link as a model for the PRISM model checker (.prism)."
        ),
    ],
    policy: Annotated[
        str | None,
        typer.Argument(
            help=f"{flags.SOURCES} A .prism file needs only a link: a link file here, or link flags."
        ),
    ] = None,
    device: Path | None = flags.option(
        "A device file, or the link file that ehrx device wrote. The C header then also converts "
        "millivolts to quanta, and a sensor's reading to a regime. Its energies must be those of the "
        "policy's link. Default: no conversions."
    ),
    prefix: str | None = flags.option(
        "The prefix of the names in the C header: day gives day_action and DAY_IDLE. Each policy "
        "in one C file needs its own. Default: ehrx."
    ),
    drop_penalty: flags.PolicyPenalty = None,
    min_throughput: flags.PolicyFloor = None,
    as_json: flags.Json = False,
) -> None:
    """Write a policy as a C header or a CSV table, or a link as a PRISM model.

    Reads a policy file, or makes a built-in policy for the link that the flags describe, and writes the file
    --out. The header is C99 for a microcontroller, with no heap and no floating point. It rounds
    probabilities to multiples of 1/65536, so the command prints the packet drop probability (PDP) and the
    throughput after rounding.

    Example: ehrx export best.json --out policy.h

    Example: ehrx export --battery-capacity 30 --out link.prism
    """
    from ehrx_baselines.studies import policies

    problem = without_none(drop_penalty=drop_penalty, min_throughput=min_throughput)
    rounded = policies.export(policy, link_options, problem, device, out, prefix)
    metrics = {"pdp": rounded.pdp, "throughput": rounded.throughput} if rounded else {}
    if as_json:
        console.print_json({"file": str(out), **metrics})
    else:
        console.metrics(metrics, dict.fromkeys(metrics, "with probabilities rounded to 1/65536"))
    console.remark(f"wrote {out}")
