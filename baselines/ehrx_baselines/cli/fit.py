"""`ehrx fit`."""

from ehrx_baselines import formatting
from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import TraceOptions
from ehrx_baselines.wording import counted


def fit(
    trace: flags.TraceFile,
    trace_options: TraceOptions,
    link_options: LinkOptions,
    out: flags.LinkOut = None,
    as_json: flags.Json = False,
) -> None:
    """Fit a harvest model to a measured trace, and write a link file.

    Reads one column of readings, such as irradiance, and fits a Markov chain of regimes to it. Prints what
    was read, the regimes, and a replay of the trace under the myopic policy beside what the fit predicts.
    Writes the link file, and a plot of the fit beside it. Link flags give the rest of the link; those for
    the harvest are refused.

    Example: ehrx fit sun.csv --column ghi --regimes 4 --out link.toml
    """
    from ehrx_baselines.studies import fit as study
    from ehrx_baselines.studies import fit_checks

    result = study.harvest(trace, trace_options, link_options, out)
    settings, check, target = (result.document[key] for key in ("settings", "check", "file"))
    if as_json:
        console.print_json(result.document)
    else:
        console.say(result.description)
        console.note(
            f"Taken as {settings['quantity']}, "
            f"{counted(settings['slots_per_reading'], 'slot')} per reading, "
            f"and scaled to {settings['mean_harvest']:g} quanta per slot."
        )
        console.table(result.states, list(result.states[0]))
        console.note(fit_checks.caption(check))
        console.table([check] if check else [], ("policy", *formatting.REPLAYED), intervals=False)
    if check and check["parted"]:
        console.remark(f"warning: {fit_checks.warning(check)}")
    console.remark(f"wrote {target} and {result.figure}")
