"""`ehrx figures`."""

from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions


def figures(
    link_options: LinkOptions,
    step: Annotated[float, typer.Option(min=0.001, max=0.5, help="The step of the harvest rate.")] = 0.01,
    out: flags.Out = Path("results/figures"),
    as_json: flags.Json = False,
) -> None:
    """Redraw the paper's two figures as PNG and PDF, with their data as CSV."""
    from ehrx_baselines.studies import paper

    files, record = paper.figures(link_options, step, out)
    if as_json:
        console.print_json({"files": list(map(str, files)), **record})
    else:
        console.say("\n".join(f"wrote {path}" for path in [*files, out / "figures.json"]))
