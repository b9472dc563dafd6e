"""`ehrx fit`, and what it shares with `ehrx fit-channel`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, device_flags, flags
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.cli.trace_flags import TraceFlags
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies import fit_checks
from ehrx_gym import Link, MarkovHarvest, traces
from ehrx_gym.arrays import Floats
from ehrx_gym.link import as_link, as_toml
from ehrx_gym.traces.fit import regimes_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TraceFile = Annotated[
    Path,
    typer.Argument(
        help="Readings as text, a workbook, JSON, MATLAB or EPW; may be packed.", show_default=False
    ),
]
LinkOut = Annotated[
    Path | None, typer.Option(help="The link's .toml file (link.toml), or a folder.", show_default=False)
]
_FATES = {"zero": " set to 0", "hold": " filled from the reading before", "drop": " dropped", "raise": ""}
_CHECK_COLUMNS = ("policy", "pdp", "predicted_pdp", "throughput", "predicted_throughput")


@flags.with_groups
def fit(
    trace: TraceFile,
    trace_flags: TraceFlags,
    link_flags: LinkFlags,
    out: LinkOut = None,
    as_json: flags.Json = False,
) -> None:
    """Fit a harvest to a measured trace, and write it as a link file with a plot beside it."""
    from ehrx_baselines.plots import harvests

    link_flags.refuse_harvest()
    base, read = link_flags.build(), trace_flags.read(trace)
    fitted = traces.fit_harvest(read.values, **trace_flags.fitting)
    device_flags.warn_if_rescaled(link_flags.link, trace_flags, fitted.harvest)
    link = as_link(base, harvest=fitted.harvest)
    record = outputs.made_by(link, trace=trace, **asdict(trace_flags))
    target = keep(link, harvests.trace_and_fit(read.values, fitted, trace.name), record, trace, out)
    regimes, check = _regimes(fitted, read.values), fit_checks.check(link, fitted, read.values)
    if as_json:
        result = {"scale": fitted.scale, "regimes": regimes, "check": check, "file": str(target)}
        console.print_json(counts(read) | result | record)
    else:
        console.say(account(trace, read, trace_flags.missing))
        console.note(
            f"Taken as {fitted.quantity}, {fitted.slots_per_reading} slot(s) per reading, "
            f"and scaled to {trace_flags.mean_harvest:g} quanta per slot."
        )
        console.table(regimes, list(regimes[0]))
        console.note(fit_checks.caption(check))
        console.table([check] if check else [], _CHECK_COLUMNS, intervals=False)
    if check and check["parted"]:
        console.remark(f"warning: {fit_checks.warning(check)}")
    console.remark(f"wrote {target} and {target.with_suffix('.png')}")


def keep(link: Link, figure: "Figure", record: Row, trace: Path, out: Path | None) -> Path:
    """Write the link file, headed by the settings that made it, and the figure beside it."""
    from ehrx_baselines.plots import style

    target = outputs.prepare_file(out or Path("link.toml"), "link.toml")
    plot = target.with_suffix(".png")
    if trace.resolve() in (target.resolve(), plot.resolve()):
        raise ValueError(f"--out would overwrite the trace {trace}; choose another")
    # As JSON, no name can break out of its comment.
    settings = {key: json.dumps(value) for key, value in record["settings"].items() if value is not None}
    heading = "".join(f"#   {key} = {value}\n" for key, value in settings.items())
    with outputs.one_result():
        outputs.write(target, f"# Fitted with:\n{heading}\n{as_toml(link)}", named=target == out)
        style.save(figure, plot, made_by=record)
    return target


def counts(read: traces.Trace) -> Row:
    """What was read, for JSON."""
    plain = {key: value for key, value in vars(read).items() if key not in ("values", "filled")}
    return {"rows": len(read.values), "mean": float(read.values.mean()), **plain}


def account(path: Path, read: traces.Trace, missing: str, fate: str | None = None) -> str:
    """What was read, and what was done to it. `fate` is that of the missing readings, if not the usual."""
    name = f" {read.name!r}" if read.name else ""
    clipped = "" if read.values.min() < 0 else f"{read.clipped:,} negative clipped to 0; "
    facts = {
        f"one reading every {read.step or 0:g} s": read.step,
        "no even step found, so the rows are taken as evenly spaced": not read.step,
        f"{read.absent:,} steps have no row": read.absent,
        f"{read.repeated:,} repeated rows dropped": read.repeated,
        "newest first, so turned round": read.reversed,
    }
    return (
        f"Read {len(read.values):,} rows of column {read.column}{name} from {path.name}, "
        f"lines {read.first_line:,} to {read.last_line:,}: mean {read.values.mean():.9g}; "
        f"{clipped}{read.missing:,} missing{fate or _FATES[missing]}.\n"
        f"Time: {'; '.join(fact for fact, holds in facts.items() if holds)}."
    )


def _regimes(fitted: traces.Fit, readings: Floats) -> list[Row]:
    levels = fitted.levels(readings)
    labels = regimes_of(levels, fitted.thresholds)
    chain = fitted.harvest.transition if isinstance(fitted.harvest, MarkovHarvest) else None
    return [
        {
            "regime": regime,
            "from_reading": edge,
            "from_level": start,
            "share": float((labels == regime).mean()),
            "mean_harvest": float(levels[labels == regime].mean()),
            "mean_slots_in_a_row": chain and 1 / (1 - chain[regime][regime]),
        }
        for regime, (edge, start) in enumerate(
            [(0.0, 0.0), *zip(fitted.edges, fitted.thresholds, strict=True)]
        )
    ]
