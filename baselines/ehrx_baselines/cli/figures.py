"""`ehrx figures`."""

from pathlib import Path

from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions


def figures(
    link_options: LinkOptions,
    step: float = flags.option(
        "The spacing of the harvest rates in the first figure.", default=0.01, min=0.001, max=0.5
    ),
    out: flags.Out = Path("results/figures"),
    as_json: flags.Json = False,
) -> None:
    """Redraw the two figures of the paper that defines the model.

    The paper is Mao, Zhang and Letaief, "ARQ with Adaptive Feedback for Energy Harvesting Receivers" (2016),
    on automatic repeat request (ARQ). The first figure shows the packet drop probability against the harvest
    rate, and the second the success probability against the throughput floor. Writes each as PNG and PDF,
    with its data as CSV, in the folder --out. Link flags change the link from which the figures start.

    Example: ehrx figures --step 0.05
    """
    from ehrx_baselines.studies import paper

    files, record = paper.figures(link_options, step, out)
    if as_json:
        console.print_json({"files": list(map(str, files)), **record})
    else:
        console.say("\n".join(f"wrote {path}" for path in [*files, out / "figures.json"]))
