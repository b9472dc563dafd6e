"""`ehrx fit`."""

from pathlib import Path

from ehrx_baselines import formatting
from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import TraceOptions


def fit(
    trace: flags.TraceFile,
    trace_options: TraceOptions,
    link_options: LinkOptions,
    out: flags.LinkOut = None,
    as_json: flags.Json = False,
) -> None:
    """Fit a harvest to a measured trace, and write it as a link file with a plot beside it."""
    from ehrx_baselines.studies import fit as study
    from ehrx_baselines.studies import fit_checks

    result = study.harvest(trace, trace_options, link_options, out)
    settings, check, target = (result.document[key] for key in ("settings", "check", "file"))
    if as_json:
        console.print_json(result.document)
    else:
        console.say(result.description)
        console.note(
            f"Taken as {settings['quantity']}, {settings['slots_per_reading']} slot(s) per reading, "
            f"and scaled to {settings['mean_harvest']:g} quanta per slot."
        )
        console.table(result.states, list(result.states[0]))
        console.note(fit_checks.caption(check))
        console.table([check] if check else [], ("policy", *formatting.REPLAYED), intervals=False)
    if check and check["parted"]:
        console.remark(f"warning: {fit_checks.warning(check)}")
    console.remark(f"wrote {target} and {Path(target).with_suffix('.png')}")
