"""`ehrx export`."""

from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import without_none


def export(
    link_options: LinkOptions,
    out: Annotated[Path, typer.Option(help="A C header (.h), a table (.csv), or the link (.prism).")],
    policy: Annotated[
        str | None, typer.Argument(help=f"{flags.SOURCES} For PRISM, also a link file.")
    ] = None,
    device: Annotated[
        Path | None, typer.Option(help="The device file, or its link: the header then converts measurements.")
    ] = None,
    prefix: Annotated[
        str | None,
        typer.Option(help="Begins the header's names (ehrx); each policy in a C file needs its own."),
    ] = None,
    drop_penalty: flags.PolicyPenalty = None,
    min_throughput: flags.Floor = None,
    as_json: flags.Json = False,
) -> None:
    """Write a policy as a C99 header or CSV, or a link as PRISM."""
    from ehrx_baselines.studies import policies

    problem = without_none(drop_penalty=drop_penalty, min_throughput=min_throughput)
    rounded = policies.export(policy, link_options, problem, device, out, prefix)
    metrics = {"pdp": rounded.pdp, "throughput": rounded.throughput} if rounded else {}
    if as_json:
        console.print_json({"file": str(out), **metrics})
    else:
        console.metrics(metrics, dict.fromkeys(metrics, "with the chances rounded to 1/65536"))
    console.remark(f"wrote {out}")
